import numpy as np
import pytest
import torch

from torchfpk import EscapeError, InputError, Model
from torchfpk.paths.clock import Clock
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.integrator import Integrator
from torchfpk.sampling.pilot import choose_clock, run_pilot

CPU = torch.device("cpu")


def rate(drift, end=10.0):
    system = Model.bundled("linear").replace(drift=drift, params={}).problem.system
    return run_pilot(system, end, CPU).rate


@pytest.mark.parametrize(
    ("drift", "expected"),
    [
        (["v", "-9*x - 0.1*v"], 3),
        (["-x", "-200*v"], 200),  # unstable at the first step that is tried
        (["v", "-x - v + cos(25.1327*t)"], 25.13),  # in step with an even grid of times
    ],
)
def test_the_time_scale(drift, expected):
    assert rate(drift) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("drift", "cause"),
    [(["v", "x^3"], "escape to infinity"), (["v", "-v - 1 - sqrt(x + 3)"], "leave the domain")],
)
def test_paths_that_escape_or_leave_the_domain(drift, cause):
    with pytest.raises(EscapeError, match=cause):
        rate(drift)


def test_a_run_of_too_many_steps_is_refused():
    with pytest.raises(InputError, match="steps per path"):
        rate(["v", "-x - v"], end=1e9)


def steps(system, end):
    return choose_clock(run_pilot(system, end, CPU), False, None).steps


def test_a_pulse_a_switch_or_a_record_does_not_set_the_step(system):
    times = np.linspace(0, 30, 6001)
    ground = {"times": times, "values": np.random.default_rng(0).normal(size=len(times))}
    smooth = steps(system(["v", "-x - v/2"], [[0], [1]]), 30.0)
    for force in ("exp(-((t - 9)/0.001)^2)", "step(t - 5)", "ground"):
        fields = {"signals": {"ground": ground}} if force == "ground" else {}
        given = system(["v", f"-x - v/2 + {force}"], [[0], [1]], snapshots=[30], **fields)
        assert steps(given, 30.0) == smooth


def test_the_step_resolves_the_noise(system):
    sea = system(["-x/100"], [[1]], noise=[{"kind": "jonswap", "hs": 1, "tp": 1}])
    assert steps(sea, 10.0) > 10 * 2 * np.pi / 0.1
    assert steps(system(["-x"], [[1]], hurst=0.1), 10.0) > 1000


@pytest.mark.parametrize("drift", [["-sign(x)"], lambda t, x: [-x.sign()]])
def test_a_jump_sets_a_step_though_it_has_no_slope(drift, system):
    """The stationary density is exp(-2 |x|)."""
    given = system(drift, [[1]])
    clock = Clock(30.0, steps(given, 30.0))
    ensemble = Ensemble(given, clock, 2048, 0, torch.empty(0, dtype=torch.float32))
    (late,) = ensemble.paths(range(clock.steps // 2, clock.steps, 10))
    assert late.states.abs().mean() == pytest.approx(0.5, rel=0.02)


def test_a_few_escapes_leave_the_others_to_be_measured(system):
    pilot = run_pilot(system(["v", "-x + x^3 - v/2"], [[0], [0.35]]), 20.0, CPU)
    assert 32 < pilot.states[0].shape[1] < 64 and pilot.states[0].abs().max() < 1.5
    assert pilot.rate < 1.2


def test_the_phase_of_a_long_free_oscillation_holds(system):
    """After 30 periods the mean of v is 0 again. At the usual step it is 0.11, or 1.1 spreads."""
    given, end = (
        system(["v", "-x"], [[0], [1e-4]], initial={"mean": [1, 0], "cov": 0.01}),
        60 * np.pi,
    )
    count = steps(given, end)
    start, still = torch.tensor([[1.0], [0.0]]), torch.zeros(1, count, 1)
    assert (
        Integrator(given, Clock(end, count), start, [count], [1])(start, still).states.abs() < 1e-3
    )


def test_the_infinite_slope_at_an_edge_does_not_set_the_step(system):
    start = {"mean": [0.04], "cov": 0}
    assert (
        steps(system(["0.04 - x"], [["0.35*sqrt(x)"]], calculus="ito", initial=start), 2.0) < 2000
    )
