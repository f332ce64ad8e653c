import numpy as np
import pytest

import torchfpk
from torchfpk import InputError, Model, limits

SMALL = {"snapshots": [0.5, 1.5], "points": 41}
SWITCH = Model(
    state=["x"],
    drift=["-2*sign(x)"],
    sigma=[[1]],
    hurst=0.5,
    initial={"mean": [0], "cov": 0.125},
    snapshots=[2],
    bounds={"x": [-3.5, 3.5]},
)


def laplace_error(solution):
    """The switch settles at 2 exp(-4 |x|)."""
    (x,) = solution.axes
    return np.abs(solution.evolution.pdf[-1] - 2 * np.exp(-4 * np.abs(x))).sum() * (x[1] - x[0])


def test_paths_alone_take_a_jump_that_the_equation_refuses(run):
    with pytest.raises(InputError, match="solver=paths"):
        run(SWITCH)
    assert laplace_error(run(SWITCH, solver="paths", samples=50_000)) < 0.03


def test_a_tolerance_covers_the_step_and_says_why_it_has_no_equation(run):
    solution = run(SWITCH, tolerance=0.02)
    assert laplace_error(solution) < 0.02
    assert solution.statistics["method"].startswith("paths alone, since the equation failed")


def test_paths_alone_give_a_full_result_for_more_states(run, failed):
    case = {"snapshots": [1], "reference": "exact", "audit": True, "replicates": 2}
    solution = run("two_masses", solver="paths", samples=10_000, **case)
    assert solution.errors["l1"][0] < 0.025 and solution.errors["std"][0] < 0.02
    assert solution.estimated_errors["l1"] == pytest.approx(solution.errors["l1"], abs=0.012)
    first, second = (each.pdf for each in solution.replicates)
    assert np.abs(first - second).max() > 1e-3 and not failed(solution)


def test_a_tolerance_leaves_a_right_density_alone(run):
    solution = run("linear", tolerance=0.02, reference="exact", snapshots=[1])
    assert solution.statistics["method"] == "the equation"
    assert solution.errors["l1"][0] < 1e-3


def test_a_tolerance_mends_a_poor_density_at_every_dense_time(run, failed):
    case = SMALL | {"solver": "plain", "reference": "exact"}
    assert max(run("linear", **case).errors["l1"]) > 0.1
    solution = run("linear", tolerance=0.02, **case)
    assert max(solution.errors["l1"]) < 0.02 and not failed(solution)
    assert max(solution.estimated_errors["l1"]) <= 0.02
    found, exact = solution.evolution, solution.reference.moments
    std = np.interp(found.moments.times, exact.times, exact.values[:, 1, 1])
    np.testing.assert_allclose(found.moments.values[:, 1, 1], std, rtol=0.01)
    rows, step = np.searchsorted(found.moments.times, found.times), np.diff(solution.axes[1])[0]
    np.testing.assert_allclose(found.marginals[0][rows], found.pdf.sum(2) * step, atol=1e-12)


def test_a_tolerance_outlives_a_divergence(run):
    case = {"solver": {"name": "plain", "dt": 0.5}, "snapshots": [3], "reference": "exact"}
    assert run("linear", **case).evolution.status == "diverged"
    solution = run("linear", tolerance=0.03, **case)
    assert solution.evolution.status == "complete" and solution.errors["l1"][0] < 0.03
    assert "diverged" in solution.statistics["method"]


def test_a_tolerance_out_of_reach_gives_the_best_so_far_and_warns(run, failed, monkeypatch):
    monkeypatch.setattr(limits, "TOLERANCE_WORK", 5e6)
    solution = run("linear", solver="paths", tolerance=0.005, reference="exact", **SMALL)
    assert "out of reach" in failed(solution)["accuracy"]
    assert max(solution.errors["l1"]) < 1.3 * max(solution.estimated_errors["l1"]) < 0.06


@pytest.mark.parametrize("when", ["plain paths", "fit"])
def test_an_interrupted_tolerance_keeps_what_it_has(when):
    def progress(stage, done):
        if stage == when:
            raise KeyboardInterrupt

    model = Model.bundled("duffing").replace(**SMALL)
    with pytest.raises(torchfpk.Interrupted, match="before the tolerance") as stop:
        torchfpk.solve(model, tolerance=0.05, progress=progress)
    assert stop.value.result.summary["mass"] == pytest.approx([1, 1], abs=1e-3)


def test_an_interruption_is_not_blamed_on_the_tolerance():
    batches = []

    def progress(stage, done):
        batches.extend([stage] * (stage == "plain paths" and done == 1))
        if len(batches) > 1:
            raise KeyboardInterrupt

    model = Model.bundled("duffing").replace(snapshots=[2.5])
    with pytest.raises(torchfpk.Interrupted) as stop:
        torchfpk.solve(model, solver="paths", tolerance=0.03, progress=progress)
    result = stop.value.result
    assert result.summary["estimated_errors"]["l1"][0] > 0.027
    assert "out of reach" not in " ".join(result.warnings)


def test_a_density_that_is_infinite_at_a_wall_loses_no_mass(run, failed):
    """Cox-Ingersoll-Ross without Feller's condition settles at a gamma law of shape 0.64."""
    start = {"initial": {"mean": [0.04]}, "snapshots": [4], "bounds": None}
    root = {"drift": ["0.04 - x"], "sigma": [["sqrt(x/8)"]], "calculus": "ito"}
    solution = run(SWITCH, solver="paths", samples=20_000, **start, **root)
    assert not failed(solution)
    np.testing.assert_allclose(solution.evolution.mass, 1, atol=1e-3)
    assert solution.evolution.moments.values[-1, 0, :2] == pytest.approx([0.04, 0.05], rel=0.04)
