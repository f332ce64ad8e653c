import math

import pytest
import torch

from torchfpk import InputError
from torchfpk.sampling.integrator import Integrator
from torchfpk.sampling.pilot import choose_clock, run_pilot

CPU = torch.device("cpu")


def clock_of(system):
    return choose_clock(run_pilot(system, 2.0, CPU), False, None)


def responses(system, clock):
    """The last state after one standard deviation of each increment in turn, (states, steps)."""
    starts = torch.tensor(system.initial.means.T).expand(-1, clock.steps)
    kicks = torch.eye(clock.steps, dtype=torch.float64)[None] * clock.dt**0.5
    return Integrator(system, clock, starts, [clock.steps])(starts, kicks).states[0]


@pytest.mark.parametrize(
    ("sigma", "burst"),
    [
        ("100*(1.5 < t < 1.5001)", 1.0),
        ("-100*exp(-((t - 1.5)/1e-4)^2)", (math.pi / 2) ** 0.5),
        ("100*max(0, 1 - abs(t - 1.503)/1e-4)", 2 / 3 * math.exp(0.006)),
        ("100*((1.5 < t < 1.5001) - (1.5001 < t < 1.5002))", 2.0),
    ],
)
def test_a_burst_of_white_noise_brings_its_variance_at_no_cost_in_steps(sigma, burst, system, form):
    given = system(["-x"], [[sigma]], snapshots=[2])
    clock = clock_of(given)
    assert clock.steps == 180
    assert responses(given, clock).square().sum() == pytest.approx(burst / math.e, rel=2e-3)


def test_a_burst_that_multiplies_the_state(system):
    given = system([0], [["200*x*(1.5 < t < 1.5001)"]], initial={"mean": [1], "cov": 0})
    assert responses(given, clock_of(given)).log().square().sum() == pytest.approx(4, rel=5e-3)


def test_two_profiles_in_one_column_each_keep_their_variance(system):
    given = system(["-x", "-v"], [["100*(1.9 < t < 1.9001)"], [1]], snapshots=[2])
    found = responses(given, clock_of(given)).square().sum(1)
    assert found.tolist() == pytest.approx([math.exp(-0.2), (1 - math.exp(-4)) / 2], rel=0.02)


def test_a_burst_of_noise_with_memory_sets_the_step_or_is_refused(system):
    assert clock_of(system([0], [["(1.5 < t < 1.6)"]], hurst=0.7)).dt < 0.1 / 20
    with pytest.raises(InputError, match=r"burst or a switch at t = 1\.5"):
        clock_of(system([0], [["(1.5 < t < 1.5001)"]], hurst=0.7))
