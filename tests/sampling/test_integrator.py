import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import solve_ivp

from torchfpk.paths.clock import Clock
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.integrator import Integrator


def quiet(system, starts, clock, steps=None):
    """Every state without noise, (steps, states, paths)."""
    starts = torch.tensor(starts, dtype=torch.float32)
    increments = starts.new_zeros(len(system.noises), clock.steps, starts.shape[1])
    return Integrator(system, clock, starts, steps or [clock.steps])(starts, increments).states


def ends(system, clock, samples):
    ensemble = Ensemble(system, clock, samples, 0, torch.empty(0))
    return torch.cat([chunk.states[0, 0] for chunk in ensemble.paths([clock.steps], [0])])


@pytest.mark.parametrize(
    ("force", "right"),
    [
        ("max(0, 1 - abs(t - 3.0363)/0.002)/0.002", math.exp(3.0363 - 4)),
        ("exp(-((t - 3.3)/1e-5)^2)/(1e-5*sqrt(pi))", math.exp(-0.7)),
        ("step(t - 3.01)", 1 - math.exp(-0.99)),
        ("step(t - 3)", 1 - math.exp(-1)),
    ],
)
def test_a_pulse_or_a_switch_within_a_step(force, right, system, form):
    found = quiet(system([f"-x + {force}"], [[1]], snapshots=[4]), [[0]], Clock(4.0, 80))
    assert found.item() == pytest.approx(right, rel=2e-3)


def test_the_tangent_follows_a_parametric_pulse(system, follow, form):
    """With so long a memory D is the integral of the flow, which the pulse multiplies by e."""
    noise = {"kind": "ou", "tau": 1e4, "std": 1}
    given = system(["x*max(0, 1 - abs(t - 0.503)/0.002)/0.002"], [[1]], noise=[noise])
    _, *tangents = follow(given, torch.ones(1, 1), torch.zeros(1, 100, 1), Clock(1.0, 100))
    found = tangents[0][-1].item() * given.noises[0].tangent_scale(1.0, 1.0)
    assert found == pytest.approx(0.503 * math.e + 0.497, rel=5e-3)


def test_an_escape_keeps_its_side_and_its_time(system, follow, form):
    """Quadratic damping makes the step unstable on the way out, and scrambles the last signs."""
    given = system(["v", "-x + x^3 + x^5 - 0.3*v*abs(v)"], [[0], [1]], hurst=0.7)
    starts, clock = [[1.2, -1.2, 0.3], [0, 0, 0]], Clock(4.0, 80)
    found = quiet(given, starts, clock, range(81))
    assert found[-1, :, :2].tolist() == [[math.inf, -math.inf]] * 2
    assert found[..., 2].isfinite().all() and not found.isnan().any()

    def far(t, y):
        return y[0] - 30

    far.terminal = True
    slope = lambda t, y: [y[1], -y[0] + y[0] ** 3 + y[0] ** 5 - 0.3 * y[1] ** 2]  # noqa: E731
    escape = solve_ivp(slope, (0, 4), [1.2, 0], events=far, rtol=1e-8).t[-1]
    assert found[:, 0, 0].isfinite().sum() * clock.dt == pytest.approx(escape, abs=2 * clock.dt)
    states, *tangents = follow(given, torch.tensor(starts), torch.zeros(1, 80, 3), clock)
    assert torch.equal(states.isinf(), found.isinf()) and tangents[0].isfinite().all()
    assert not tangents[0][states.isinf()].any()


def test_a_stiff_place_is_no_escape(system, form):
    found = quiet(system(["-x^3"], [[1]]), [[15.0, 1.0]], Clock(1.0, 40))
    np.testing.assert_allclose(found[0, 0], (2 + np.array([15.0, 1]) ** -2) ** -0.5, rtol=2e-3)


def test_a_removable_singularity_is_passed_and_a_pole_is_not(system, form):
    """(x^2 - 1)/(x - 1) is x + 1."""
    found = quiet(system(["(x^2 - 1)/(x - 1)"], [[1]]), [[1.0]], Clock(1.0, 50))
    assert found.item() == pytest.approx(2 * math.e - 1, rel=1e-4)
    assert not quiet(system(["1/(x - 1)"], [[1]]), [[1.0]], Clock(1.0, 20)).isfinite()


@pytest.mark.parametrize(
    ("drift", "sigma"),
    [
        (["-1 - sqrt(x)"], [[0]]),
        (["-1"], [["sqrt(x)"]]),
        (["-x"], [["1 + sqrt(x)"]]),
        (["-1"], [["0.01*log(x)"]]),
    ],
)
def test_a_path_that_is_pushed_out_of_the_domain_is_not_a_number(drift, sigma, system, form):
    sigma = [[*sigma[0], "1e-9*x"]]
    found = ends(system(drift, sigma, initial={"mean": [0.1], "cov": 0}), Clock(1.0, 20), 64)
    assert found.isnan().double().mean() > 0.5 and not found.isinf().any()


@pytest.mark.parametrize("callables", [False, True])
def test_cox_ingersoll_ross_at_fellers_limit(callables, system):
    """dx = (0.02 - x) dt + 0.2 sqrt(x) dW, whose paths come as near to 0 as they like."""
    fields = {"initial": {"mean": [0.04], "cov": 0}, "state": ["x"]}
    given = system(["0.01 - x"], [["0.2*sqrt(x)"]], **fields)
    if callables:
        given = system(lambda t, x: [0.01 - x], lambda t, x: [[0.2 * x.sqrt()]], **fields)
    found = ends(given, Clock(2.0, 180), 30_000)
    scale = 0.01 * (1 - math.exp(-2))
    law = stats.ncx2(2, 0.04 * math.exp(-2) / scale, scale=scale)
    assert found.min() >= 0 and stats.kstest(found, law.cdf).statistic < 0.01


def test_a_share_stays_between_two_edges(system, form):
    """Wright and Fisher's diffusion with mutation, whose stationary law here is uniform."""
    start = {"mean": [0.5], "cov": 0}
    given = system(["(1 - 2*x)/4"], [["sqrt(x*(1 - x))"]], initial=start)
    found = ends(given, Clock(3.0, 150), 8000)
    assert found.min() >= 0 and found.max() <= 1
    assert stats.kstest(found, "uniform").statistic < 0.02


def test_a_periodic_state_is_wrapped_by_an_ensemble_alone(system):
    given, clock = system(["7"], [[1e-6]], periodic={"x": 2}), Clock(1.1, 10)
    assert ends(given, clock, 3).tolist() == pytest.approx([-0.3] * 3, abs=1e-4)
    assert quiet(given, [[0.0]], clock).item() == pytest.approx(7.7)


def test_strong_multiplicative_noise_keeps_its_variance(system):
    """Under dx = x o dW, log(x) is W itself."""
    given, clock = system([0], [["x"]], initial={"mean": [1], "cov": 0}), Clock(6.0, 100)
    ((starts, increments),) = Ensemble(given, clock, 1024, 0, torch.empty(0)).inputs()
    found = Integrator(given, clock, starts, [100])(starts, increments).states.log()
    assert found.var() / increments.sum(1).var() == pytest.approx(1, abs=6e-3)


def test_a_coarser_clock_follows_the_same_noise(system, form):
    given, clock = system([0], [[1.7]]), Clock(1.3, 24)
    ((starts, increments),) = Ensemble(given, clock, 40, 0, torch.empty(0)).inputs()
    found = Integrator(given, clock.coarser(4), starts)(starts, increments).states
    torch.testing.assert_close(found[1:, 0], 1.7 * increments[0].cumsum(0)[3::4])
