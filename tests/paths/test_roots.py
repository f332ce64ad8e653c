"""States whose noise vanishes like a root, in Ito's calculus."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchfpk import EscapeError, InputError, Model, solve
from torchfpk.paths.clock import Clock
from torchfpk.runtime import backend
from torchfpk.sampling.draws import Draws
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.integrator import Integrator
from torchfpk.sampling.pilot import run_pilot

CPU = torch.device("cpu")
ITO = {"calculus": "ito", "initial": {"mean": [0.043]}, "state": ["x"]}
HESTON = {
    "state": ["y", "v"],
    "drift": ["-v/2", "1.5*(0.04 - v)"],
    "sigma": [["sqrt(v)", 0], ["-0.42*sqrt(v)", "0.6*sqrt(0.51*v)"]],
    "calculus": "ito",
    "initial": {"mean": [0, 0.04]},
}


def ends(system, end, samples):
    """With the step that a run would take."""
    clock = Clock(end, math.ceil(end / run_pilot(system, end, CPU).step()))
    paths = Ensemble(system, clock, samples, 0, torch.empty(0)).paths([clock.steps], [0])
    return torch.cat([chunk.states[0, 0] for chunk in paths]).double().numpy()


def exact_law(theta, end):
    scale = 0.53**2 * (1 - math.exp(-1.4 * end)) / (4 * 1.4)
    return stats.ncx2(4 * 1.4 * theta / 0.53**2, 0.043 * math.exp(-1.4 * end) / scale, scale=scale)


@pytest.mark.parametrize(
    ("theta", "root"),
    [
        (0.004, "sqrt(x)"),  # 4% of Feller's limit
        (0.027, "sqrt(x)"),
        (0.027, "sqrt(max(x, 0))"),
        (0.027, "sqrt(abs(x))"),
    ],
)
def test_cox_ingersoll_ross_far_below_fellers_limit(theta, root, system):
    found = ends(system([f"1.4*({theta} - x)"], [[f"0.53*{root}"]], **ITO), 0.9, 30_000)
    law, levels = exact_law(theta, 0.9), np.array([0.002, 0.01, 0.04, 0.15])
    np.testing.assert_allclose((found[:, None] < levels).mean(0), law.cdf(levels), atol=0.009)
    assert found.min() >= 0 and abs(found.mean() - law.mean()) < 4 * law.std() / 30_000**0.5


def test_a_signal_that_splits_every_step_does_not_change_the_law(system):
    wobble = {"times": np.linspace(0, 1, 1501), "values": 1e-3 * (-1.0) ** np.arange(1501)}
    given = system(["1.4*(0.027 - x) + s"], [["0.53*sqrt(x)"]], signals={"s": wobble}, **ITO)
    found, law = ends(given, 0.9, 20_000), exact_law(0.027, 0.9)
    assert [found.mean(), found.std()] == pytest.approx([law.mean(), law.std()], rel=0.04)


def test_wright_fisher_with_weak_mutation(system):
    """Its stationary law is Beta(0.34, 0.22). The start has its mean; the rest soon follows."""
    start = ITO | {"initial": {"mean": [0.17 / 0.28]}}
    found = ends(system(["0.17*(1 - x) - 0.11*x"], [["sqrt(x*(1 - x))"]], **start), 4.0, 20_000)
    levels = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
    right = stats.beta(0.34, 0.22).cdf(levels)
    np.testing.assert_allclose((found[:, None] < levels).mean(0), right, atol=0.012)
    assert found.min() >= 0 and found.max() <= 1


def test_under_fellers_condition_no_step_ends_on_the_edge(system):
    given, clock = system(["0.04 - x"], [["0.25*sqrt(x)"]], **ITO), Clock(5.0, 400)
    for chunk in Ensemble(given, clock, 4096, 0, torch.empty(0)).paths():
        assert chunk.states.min() > 1e-20


@pytest.mark.parametrize("drift", ["-0.0013 - x", "0.02 - x - 0.05*step(t - 0.5)"])
def test_a_drift_that_points_outwards_is_refused(drift, system):
    with pytest.raises(EscapeError, match="leave the domain"):
        run_pilot(system([drift], [["0.53*sqrt(x)"]], **ITO), 1.0, CPU)


def test_text_in_both_forms_and_a_callable_take_the_same_steps(system):
    def sigma(t, y, v):
        return [[v.sqrt(), 0], [-0.42 * v.sqrt(), 0.6 * (0.51 * v).sqrt()]]

    text, clock, found = system(**HESTON), Clock(1.0, 40), []
    drawn = Draws(text, clock, 0, torch.empty(0, dtype=torch.float64))(range(64))
    for given, form in (
        (text, "numba"),
        (text, "torch"),
        (system(**HESTON | {"sigma": sigma}), "auto"),
    ):
        with backend.using(form):
            found.append(Integrator(given, clock, drawn[0])(*drawn).states)
    torch.testing.assert_close(found[1:], found[:1] * 2, rtol=1e-6, atol=1e-8)


@pytest.mark.filterwarnings("ignore::torchfpk.AccuracyWarning")
@pytest.mark.parametrize("settings", [{}, {"solver": "paths", "samples": 50_000}])
def test_the_mean_of_hestons_log_price(settings):
    result = solve(
        Model(**HESTON, hurst=0.5, observe=["y"], snapshots=[1]), audit=False, **settings
    )
    assert float(result.moments("y")["mean"][-1]) == pytest.approx(-0.02, abs=0.003)


def test_the_equation_refuses_a_density_that_it_cannot_hold_and_its_remedy_works():
    model = Model(
        drift=["1.4*(0.027 - x)"], sigma=[["0.53*sqrt(x)"]], hurst=0.5, snapshots=0.9, **ITO
    )
    with pytest.raises(InputError, match=r'touching its edge.*solver="paths"'):
        solve(model)
    found = solve(model, solver="paths", samples=30_000, audit=False).moments("x")
    law = exact_law(0.027, 0.9)
    assert [found["mean"][-1], found["std"][-1]] == pytest.approx([law.mean(), law.std()], rel=0.03)
