"""States that stick or slide at a jump of the drift."""

import math

import numpy as np
import pytest
import torch

from torchfpk import InputError
from torchfpk.paths.clock import Clock
from torchfpk.runtime import backend
from torchfpk.sampling import pilot
from torchfpk.sampling.draws import Draws
from torchfpk.sampling.integrator import Integrator

CPU = torch.device("cpu")
SHAKING = {"kind": "ou", "tau": 0.23, "std": 1}


def last(system, start, end, steps=200):
    """Without noise, in float32."""
    start = torch.tensor(start, dtype=torch.float32)[:, None]
    integrator = Integrator(system, Clock(end, steps), start, [steps])
    return integrator(start, torch.zeros(1, steps, 1)).states.flatten().tolist()


@pytest.mark.parametrize(
    "friction", ["sign(v)", "(2*step(v) - 1)", "((v > 0) - (v < 0))", "-sign(-3*v)", "v/abs(v)"]
)
def test_a_block_stops_and_a_force_below_the_friction_does_not_move_it(friction, system, form):
    x, v = last(system(["v", f"0.83 - 2.9*{friction}"], [[0], [1]]), [0, 1.7], 4.3)
    assert v == 0 and x == pytest.approx(1.7**2 / 2 / (2.9 - 0.83), rel=5e-4)


def test_a_rising_force_breaks_a_block_loose(system, form):
    x, v = last(system(["v", "1.3*t - 2.9*sign(v)"], [[0], [1]]), [0, 0], 3.7)
    since = 3.7 - 2.9 / 1.3
    assert [x, v] == pytest.approx([1.3 * since**3 / 6, 1.3 * since**2 / 2], rel=1e-3)


def test_a_block_on_a_belt_sticks_until_its_spring_pulls_it_off(system, form):
    given = system(["v", "-x - 1.9*sign(v - 0.7)"], [[0], [1]])
    assert last(given, [0, 0.7], 2.6) == pytest.approx([0.7 * 2.6, 0.7], rel=1e-5)
    slipped = 4.1 - 1.9 / 0.7
    right = [1.9 + 0.7 * math.sin(slipped), 0.7 * math.cos(slipped)]
    assert last(given, [0, 0.7], 4.1) == pytest.approx(right, abs=1e-3)


def test_a_relay_slides_along_its_line(system, form):
    reached = math.sqrt(1 + 0.53) - 1
    right = (0.53 - reached**2) * math.exp(reached - 2.1)
    found = last(system(["v", "-2*sign(x + v)"], [[0], [1]]), [0.53, 0], 2.1)
    assert found == pytest.approx([right, -right], rel=1e-3)


@pytest.mark.parametrize(("push", "right"), [(0.7, 0.0), (1.9, (1.9 - 1.3) / 1.4 * 3.1)])
def test_stacked_blocks_hold_or_slide_as_one(push, right, system, form):
    """The upper one, of mass 1, is pushed. The lower has a mass of 0.4, and lies on the ground."""
    drift = [f"{push} - 2.3*sign(a - b)", "(2.3*sign(a - b) - 1.3*sign(b))/0.4"]
    found = last(system(drift, [[1], [0]], state=["a", "b"]), [0, 0], 3.1)
    assert found == pytest.approx([right, right], abs=1e-4)


def test_a_state_on_a_jump_that_repels_it_leaves_to_either_side(system, form):
    given, clock = system(["1.7*sign(x)"], [[1]], noise=SHAKING), Clock(1.0, 50)
    starts, increments = Draws(given, clock, 0, torch.empty(0))(range(512))
    ends = Integrator(given, clock, starts, [50])(starts, increments).states.flatten()
    assert (ends > 0).double().mean() == pytest.approx(0.5, abs=0.07)
    assert last(given, [0], 1.0) == [0]


@pytest.mark.parametrize("noise", [SHAKING, {"kind": "white"}])
def test_a_shaken_block_follows_far_shorter_implicit_steps(noise, system):
    given, finer = system(["v", "-0.6*x - 1.7*sign(v)"], [[0], [1]], noise=noise), 16
    steps = math.ceil(3.1 / pilot.run_pilot(given, 3.1, CPU).step())
    fine = Clock(3.1, finer * steps)
    starts, increments = Draws(given, fine, 0, torch.empty(0, dtype=torch.float64))(range(256))
    x, v = np.zeros((2, 256))
    for kick in increments[0].numpy():
        free = v + kick - 0.6 * x * fine.dt
        v = np.sign(free) * (np.abs(free) - 1.7 * fine.dt).clip(0)
        x = x + v * fine.dt
    found = Integrator(given, Clock(3.1, steps), starts, [steps], [0])(starts, increments).states
    assert steps < 2000 and np.std(found.flatten().numpy() - x) < 0.05 * x.std()


def test_the_forms_agree(system):
    drift = ["sin(t) - sign(a - b)*(1 + 0.2*cos(t)*b^2)", "sign(a - b) - 0.7*(b > 0.1*t)"]
    given, clock = system(drift, [[0.3], [0.1]], state=["a", "b"]), Clock(2.3, 60)
    drawn, found = Draws(given, clock, 0, torch.empty(0, dtype=torch.float64))(range(64)), []
    for form in ("torch", "numba"):
        with backend.using(form):
            found.append(Integrator(given, clock, drawn[0])(*drawn).states)
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-9)


def test_sliding_under_weak_white_noise_is_not_too_fast(system):
    given = system(["v", "-2*sign(v)"], [[0], [1e-3]])
    assert 7.0 / pilot.run_pilot(given, 7.0, CPU).step() < 17_000


def test_sticking_in_a_callable_is_refused_with_its_remedy(system, monkeypatch):
    monkeypatch.setattr(pilot, "_CHATTER_STEPS", 512)
    given = system(lambda t, x, v: [v, -4.7 * v.sign()], [[0], [1]], noise=SHAKING)
    with pytest.raises(InputError, match="only if the drift is text"):
        pilot.run_pilot(given, 3.0, CPU)
