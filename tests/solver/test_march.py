import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

from benchmarks.closed_forms import marginal_error, stationary
from torchfpk import InputError, Model


@pytest.mark.parametrize(("points", "target"), [(81, 1e-4), (121, 5e-5)])
def test_the_linear_oscillator_is_within_its_target(run, points, target):
    solution = run("linear", snapshots=[1, 5], points=points, reference="exact", samples=50)
    assert max(solution.errors["max"]) < target


def test_a_finer_grid_is_better_in_a_box_that_no_mass_leaves(run):
    changes = {"snapshots": [1], "bounds": [[-8, 8]] * 2, "reference": "exact", "samples": 50}
    coarse, fine = (run("linear", points=n, **changes).errors["max"][0] for n in (81, 121))
    assert fine < coarse / 2


def test_linear_tails_on_a_box_that_holds_them(run):
    solution = run("linear", snapshots=[1, 3], bounds=[[-8, 8]] * 2, reference="exact", samples=50)
    for found, exact in zip(solution.evolution.pdf, solution.reference.pdf, strict=True):
        assert marginal_error(found, exact, solution.axes) < 0.05


@pytest.mark.parametrize(("name", "end"), [("duffing", 20), ("vanderpol", 14)])
def test_white_noise_reaches_the_stationary_closed_form(run, name, end):
    solution = run(name, hurst=0.5, snapshots=[end], points=61, samples=200)
    exact = stationary(name, Model.bundled(name).to_dict()["params"])(*solution.axes)
    assert marginal_error(solution.evolution.pdf[0], exact, solution.axes) < 0.1


def test_the_plain_equation_diverges_where_the_default_does_not(run, failed):
    case = {"snapshots": [0.5, 3], "hurst": 0.8}
    plain = run("duffing", solver={"name": "plain", "order": 4, "integrator": "rk4"}, **case)
    assert plain.evolution.status == "diverged"
    assert "diverged at t = " in plain.evolution.failure
    assert "solver=regularized" in plain.evolution.failure
    assert plain.evolution.times.tolist() == [0.5] and np.isfinite(plain.evolution.pdf).all()
    default = run("duffing", **case)
    assert default.evolution.status == "complete"
    assert default.evolution.negative_mass.max() < 1e-4
    assert "moments" not in failed(default)


def test_the_plain_scheme_converges_at_second_order_while_the_grid_is_coarse(run):
    solver = {"name": "plain", "integrator": "rk4"}
    common = {"snapshots": [0.3], "reference": "exact", "solver": solver, "samples": 50}
    coarse, fine = (run("linear", points=n, **common).errors["max"][0] for n in (81, 161))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.25)


def test_a_step_that_is_too_long_is_named_as_the_cause(run):
    solution = run("vanderpol", snapshots=[1], samples=200, solver={"dt": 0.02})
    assert solution.evolution.status == "diverged"
    assert "Lower solver.dt" in solution.evolution.failure


def test_a_step_that_would_never_finish_is_refused(run):
    with pytest.raises(InputError, match="solver steps"):
        run("duffing", snapshots=[1], samples=50, solver={"dt": 1e-12})


@pytest.mark.parametrize(("dtype", "round_off"), [("float32", 1e-6), ("float64", 1e-13)])
def test_mass_and_outflow_add_up(run, dtype, round_off):
    bounds = [[-1.2, 1.2]] * 2
    found = run("duffing", snapshots=[2], bounds=bounds, points=41, dtype=dtype).evolution
    assert found.outflow[-1] > 0.05
    assert np.ptp(found.mass + found.outflow) < round_off


def test_what_drifts_out_of_the_box_is_absorbed_and_not_reflected(run):
    flow = {"drift": [1, "-v"], "params": {}, "hurst": 0.5, "bounds": [[-4, 2], [-5, 5]]}
    found = run("linear", snapshots=[3, 6], samples=50, **flow).evolution
    np.testing.assert_allclose(found.pdf.sum((1, 2)) * 0.075 * 0.125, [0.5, 0], atol=0.05)
    assert np.abs(found.pdf[1]).max() < 0.1 * found.pdf[0].max()


def test_nudging_holds_a_solution_that_strong_memory_would_wreck(run):
    case = {
        "hurst": 0.85,
        "snapshots": [6],
        "reference": {"name": "montecarlo", "samples": 200_000},
    }
    held, free = (
        run("duffing", solver={"anchor": on}, **case).errors["l1"] for on in (True, False)
    )
    assert held[0] < min(0.25, 0.7 * free[0])


def test_the_upward_flux_of_a_gaussian_is_that_of_rice(run):
    found = run("linear", snapshots=[2], samples=50)
    evolution, nodes = found.evolution, found.axes[0]
    (x, v), rho = evolution.moments.values[-1, :, :2], evolution.moments.correlation[-1]
    mean, std = v[0] + rho * v[1] * (nodes - x[0]) / x[1], v[1] * np.sqrt(1 - rho**2)
    speed = mean * norm.cdf(mean / std) + std * norm.pdf(mean / std)
    np.testing.assert_allclose(evolution.upward[0][-1], norm.pdf(nodes, *x) * speed, atol=5e-5)


@pytest.mark.parametrize(
    ("force", "impulse"),
    [("max(0, 1 - abs(t - 1.0363)/0.002)/0.002", True), ("step(t - 1.0363)", False)],
)
def test_a_pulse_or_a_step_in_time_is_followed_at_a_local_cost(run, force, impulse):
    case = {"params": {}, "hurst": 0.5, "sigma": [[0], [0.5]], "snapshots": [2], "points": 61}
    case |= {"initial": {"mean": [0, 0], "cov": 0.1}, "bounds": [[-3, 3]] * 2, "samples": 50}
    forced, smooth = (
        run("linear", drift=["v", f"-0.5*v - x + {f}"], **case) for f in (force, "sin(t)")
    )
    flow = np.array([[0, 1], [-1, -0.5]])
    response = expm(flow * (2 - 1.0363))[:, 1]
    exact = response if impulse else np.linalg.solve(flow, response - [0, 1])
    np.testing.assert_allclose(forced.evolution.moments.values[-1, :, 0], exact, atol=1e-3)
    assert forced.statistics["solver_steps"] < 1.5 * smooth.statistics["solver_steps"]
