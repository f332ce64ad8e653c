import math

import numpy as np
import pytest
import torch

from torchfpk.errors import InputError
from torchfpk.paths.clock import Clock
from torchfpk.sampling.integrator import Integrator

END, DT = 50.0, 0.05
ROOT_PI = math.sqrt(math.pi)


def system_with(make, force, **fields):
    drift = (lambda t, x, v: (v, force(t))) if callable(force) else ["v", force]
    return make(drift=drift, snapshots=[END], **fields).problem.system


def area(system, offset=0.0, x=0.0):
    """The trapezoid rule on a grid with the breakpoints, of the second entry of the drift."""
    grid = np.r_[0, (np.arange(round(END / DT)) + offset) * DT, END]
    t = torch.tensor(np.union1d(grid, system.breakpoints(END, DT)))
    held = torch.full_like(t, x)
    return float(torch.trapezoid(system.drift(t, [held, held])[1], t))


@pytest.mark.parametrize(
    ("force", "exact", "most"),
    [
        ("max(0, 1 - abs(t - 41.7)/0.001)/0.001", 1, 8),
        ("max(0, 1 - abs(t - 4)/0.05)", 0.05, 8),  # every kink is on the grid
        ("1e6*exp(-((t - 17.3)*1e6)^2)", ROOT_PI, 300),
        ("1e-6/(1e-12 + (t - 3)^2)", math.pi, 300),
        ("1e6/cosh((t - 3)*1e6)^2", 2, 300),
        ("1e6*(tanh((t - 3)*1e6) - tanh((t - 3.000003)*1e6))", 6, 300),
        ("1e7*(2 < t < 2 + 1e-7)", 1, 8),
        ("step(t - 49)", 1, 5),
        ("(t > 0) + (t >= 50)", 50, 5),
        ("mod(t, 2) < 0.3", 7.5, 250),
        ("sign(sin(pi*t)) + 1", 50, 250),
        ("1000*step(t - 1) - 980 + 1e3*exp(-((t - 7)*1e5)^2)", ROOT_PI / 100, 300),
        ("1e4*exp(-x^2 - ((t - 5)*1e4)^2)", ROOT_PI, 300),
        (lambda t: (1 - (t - 41.7).abs() / 0.002).clamp(0) / 0.002, 1, 8),
        (lambda t: 1.0 * (t > 49), 1, 5),
    ],
)
def test_a_feature_is_integrated_on_any_grid_with_few_more_times(make, force, exact, most):
    system = system_with(make, force)
    assert [area(system), area(system, 0.37)] == pytest.approx([exact] * 2, rel=1e-3)
    times = system.breakpoints(END, DT)
    assert len(times) <= most
    assert (np.diff(np.r_[0, times, END]) > 0).all()


@pytest.mark.parametrize(
    "force",
    [
        "-x",
        "-x*(1 + cos(t))",
        "cos(3*t)",
        "t",
        "cos(t - x)",
        "t > 60",
        "sin(t)^2 + cos(t)^2",
        torch.cos,
    ],
)
def test_slow_smooth_forcing_needs_none(make, force):
    assert not len(system_with(make, force).breakpoints(END, DT))


def test_a_jump_lies_between_two_times_that_rounding_cannot_move_across_it(make):
    times = system_with(make, "step(t - 1)").breakpoints(END, DT)
    gaps = 1 - times[times < 1].max(), times[times > 1].min() - 1
    assert all(1e-13 < gap < 1e-10 for gap in gaps)


def test_a_fast_wave_is_resolved_throughout(make):
    exact = math.sin(20 * END) / 20
    assert area(system_with(make, "cos(20*t)")) == pytest.approx(exact, abs=0.01 / 20)


def test_a_signal_is_integrated_between_its_knots(make):
    times = np.sort(np.r_[0, END, np.random.default_rng(0).uniform(0, END, 3000)])
    values = 1 + np.random.default_rng(1).normal(size=len(times))
    system = system_with(make, "ground", signals={"ground": {"times": times, "values": values}})
    assert area(system) == pytest.approx(np.trapezoid(values, times), rel=1e-4)
    assert len(system.breakpoints(END, DT)) <= 1.05 * (len(times) + END / DT)


def test_a_pulse_whose_time_depends_on_the_state_is_resolved_wherever_it_comes(make):
    system = system_with(make, "100*exp(-((t - 5 - x)*100)^2)")
    assert [area(system, x=x) for x in (-1.234, 20.01)] == pytest.approx([ROOT_PI] * 2, rel=2e-3)


@pytest.mark.parametrize(
    ("drift", "exact"),
    [
        (["0", "-v*1e4*(1 < t < 1.0001)"], math.exp(-1)),
        (["0", "-v*10*(1 < t < 1.2)"], math.exp(-2)),
        (lambda t, x, v: (0, -v * 100 * ((t > 1) & (t < 1.01))), math.exp(-1)),
        (["v*(1 < t < 1.01)", "-9e4*x*(1 < t < 1.01)"], math.cos(3)),
    ],
)
def test_a_pulse_that_multiplies_a_state_is_divided_as_finely_as_the_motion_needs(
    make, drift, exact
):
    system = make(drift=drift, snapshots=[2]).problem.system
    start = torch.tensor([[0.0], [1.0]])
    y = Integrator(system, Clock(40 * DT, 40), start, [40], [1])(
        start, torch.zeros(1, 40, 1)
    ).states
    assert float(y) == pytest.approx(exact, rel=1e-3)
    assert len(system.breakpoints(2, DT)) < 90


def test_a_pole_that_moves_is_no_pulse(make):
    times = system_with(make, "1/(x + 20 - t)^2").breakpoints(END, DT)
    assert (np.abs(times - 20) < 1).all()


@pytest.mark.parametrize(
    ("force", "message"),
    [
        ("1e14*exp(-((t - 17.3)*1e14)^2)", "t = 17.3 .* pulse too short"),
        ("exp(-((t - 5 - x)*1e6)^2)", "time that depends on the state"),
    ],
)
def test_a_pulse_that_cannot_be_resolved_is_refused(make, force, message):
    with pytest.raises(InputError, match=message):
        system_with(make, force).breakpoints(END, DT)
