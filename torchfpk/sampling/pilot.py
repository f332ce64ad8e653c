"""A few trial paths, from which the system's time scale is measured.

The pilot has a seed of its own, so the steps that follow from it are the same for every seed.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.errors import EscapeError, InputError
from torchfpk.expressions.jumps import state_jump
from torchfpk.paths import rates
from torchfpk.paths.clock import Clock
from torchfpk.paths.edges import off_edges
from torchfpk.paths.envelope import envelope_steps
from torchfpk.paths.escapes import HUGE
from torchfpk.paths.scheme import PathScheme, scheme_of
from torchfpk.problem import System
from torchfpk.sampling.bias import measure_bias
from torchfpk.sampling.draws import Draws, Stream, derive_seed
from torchfpk.sampling.integrator import Integrator
from torchfpk.sampling.smoothness import hidden_slope

_RECORDS = 32
_PATHS = 64
_FEWEST = 16  # paths that must stay
_FIRST_STEPS = 128
_REFINEMENTS = 3  # of the step by four, before the loss of most paths is taken to be real
_RESOLUTION = 0.06  # rate * dt; docs/performance.md shows what a larger step costs
_BIAS = 5e-3
_SHORTEST = 1 / 8  # of the step that was tried, for that
_FIRST_ORDER = 0.015  # the same across a jump, or in Ito's calculus, where the order is only one
_LAYER_STEPS = (
    2**14
)  # at most, to resolve how far a noise shakes a state off a surface that holds it
_CHATTER_STEPS = 2**12  # with which any other jump must show its time scale
_OFF_EDGE = 0.02  # of the mean distance from an edge, within which rates are not measured
_OFF_ROOT = 0.25  # the same where the step has the right law next to the edge
STIFF = "The system is too fast for so long a run: end it sooner, or remove its fastest scale."
_CHATTER = (
    "A state sticks at a jump of the drift, and the paths chatter about it at every step that was "
    "tried. They can stick only if the drift is text, and jumps by sign, step or a comparison "
    "of continuous arguments. Write it so, or use a smooth form, such as tanh(v/eps) for sign(v)."
)


@dataclass(frozen=True, eq=False)
class Pilot:
    """Typical states of a system, in float64, and how fast things happen there."""

    end: float
    times: Tensor  # (records, 1)
    states: list[Tensor]  # each (records, paths), of paths that do not escape
    rate: float  # 1 / time scale of a typical path, of the forcing, or of a noise
    fastest: float  # a step is at most 1 / (2 fastest): for stiffness, jumps, rough noise or bias
    white: bool  # no noise has memory
    no_tangent: str  # why there is none, if there is none

    def step(self, resolution: float = _RESOLUTION, fewest: int = 100) -> float:
        """The longest step. By default its bias is below the sampling error of a million paths."""
        return min(resolution / self.rate, 0.5 / max(self.fastest, self.rate), self.end / fewest)


def escape_error(time: float, dt: float | None = None) -> EscapeError:
    """What to tell the user when the paths blow up."""
    step = f" (with a step of {dt:.3g})" if dt else ""
    return EscapeError(
        f"Most paths escape to infinity by t = {time:.4g}{step}: a state passes {HUGE:g}. "
        "Check the signs in the drift: it must pull large states back. Or end the run sooner. If "
        "the system is only very stiff, set a smaller paths.dt or reference.dt; if its units are "
        "extreme, rescale them."
    )


def domain_error(time: float) -> EscapeError:
    """What to tell the user when a path reaches a state at which the equations are NaN."""
    return EscapeError(
        f"Paths leave the domain of the equations by t = {time:.4g}: the argument of a log, a sqrt "
        "or a fractional power turns negative, or that of asin or acos passes 1. A state stays on "
        "its side of such an edge only if it starts there, its noise vanishes at the edge, and "
        "its drift does not point outwards. Otherwise say what holds beyond the edge, as with "
        "sqrt(max(x, 0)). If the model is meant in Ito's sense, it needs calculus: ito."
    )


def run_pilot(
    system: System, end: float, device: torch.device, dt: float | None = None, losses: bool = False
) -> Pilot:
    """Refine the step until it resolves the paths. `dt` is a step that the user has asked for.

    With `losses`, some paths may leave the domain of the equations, as some may always escape.
    That is for paths that are wanted for themselves, whose `dt` is then taken without a check.
    """
    steps, failures = max(_FIRST_STEPS, end / dt / 4 if dt else 0), 0
    # So few paths are quickest on the host, but a callable may hold tensors of the device.
    place = device if system.expressions is None else torch.device("cpu")
    scheme, remedy = scheme_of(system, end, place), "Raise paths.dt. " * bool(dt) + STIFF
    while True:
        limits.require(steps, limits.PATH_STEPS, "steps per path", remedy)
        stride = math.ceil(steps / _RECORDS)
        clock = Clock(end, stride * _RECORDS, stride)
        times = torch.tensor(clock.record_times[:, None], device=place)
        drawn = Draws(system, clock, derive_seed(0, Stream.PILOT), times)(range(_PATHS))
        found = Integrator(system, clock, times, samples=_PATHS, overrun=clock.steps // 8)(*drawn)
        values = found.states
        inside, outside = (values.abs() < HUGE).all(1), values.isnan().any(1).any(1)
        staying = inside.all(0)
        failed = (bool(outside.any()) and not losses) or int(staying.sum()) < _FEWEST
        if failed or not (failures or bool(staying.all())):
            failures += 1
            if failures <= _REFINEMENTS and 4 * clock.steps <= limits.PATH_STEPS:
                at_start = rates.local_rates(system, times[:1], list(values[:1].unbind(1)))
                steps = max(4 * clock.steps, end * float(at_start.median()))
                continue
            if failed and outside.any():
                raise domain_error(float(times[outside][0]))
            if failed:
                raise escape_error(float(times[2 * inside.sum(1) < _PATHS][0]), clock.dt)
        safe = staying.index_fill(0, found.escaping, False)
        staying = safe if int(safe.sum()) >= _FEWEST else staying
        states = list(values[..., staying].unbind(1))
        no_tangent = system.jump or hidden_slope(system, times, states)
        rate, fastest = _rates(scheme, clock, states, bool(no_tangent))
        needed = end * max(3 * rate, fastest)
        if needed <= clock.steps:
            break
        unresolved = no_tangent and not _slides(scheme) and clock.steps >= _CHATTER_STEPS
        if unresolved and rates.secant_rate(system, times, states) * clock.dt > 1 / 3:
            raise InputError(_CHATTER)
        # An unresolved path overstates the rates, so the step is not cut by more than this.
        steps = min(1.5 * needed, 8 * clock.steps) if clock.steps < 2**13 else 1.5 * needed
    resolution = min(noise.resolution for noise in system.noises)
    drawn = drawn[0][:, staying], drawn[1][..., staying]
    smooth = not no_tangent or (_slides(scheme) and _noise_rate(system, end) <= rate)
    unbiased = math.inf if smooth else _FIRST_ORDER / rate
    if smooth and not (losses and dt):
        unbiased = _unbiased_step(system, clock, drawn, rate)
    longest = min(
        unbiased,
        _FIRST_ORDER / rate if scheme.ito_noises else math.inf,
        end / max(1, envelope_steps(system, end, rate, place, dt)),
        resolution / rate,
    )
    rate = max(rate, *(noise.rate for noise in system.noises))
    return Pilot(
        end,
        times.to(device),
        [y.to(device) for y in states],
        rate,
        max(fastest, 0.5 / longest),
        all(noise.white for noise in system.noises),
        no_tangent,
    )


def choose_clock(pilot: Pilot, exact: bool, dt: float | None) -> Clock:
    """Steps whose second-order error, about 1e-3, is below the coefficients' sampling error.

    `exact` says that the tangent is the same on every path, so that there is no sampling error.
    Under white noise the coefficients owe nothing to the step.
    """
    exact, end = exact and not pilot.white, pilot.end
    steps = end / (dt or pilot.step(0.012 if exact else _RESOLUTION, 180))
    limits.require(steps, limits.PATH_STEPS, "steps per path", "Raise paths.dt." if dt else STIFF)
    intervals = max(60.0, end * pilot.rate / (0.036 if exact else 0.2))
    stride = max(1, round(steps / intervals))
    return Clock(end, stride * math.ceil(steps / stride * (1 - 1e-9)), stride)


def _unbiased_step(
    system: System, clock: Clock, drawn: tuple[Tensor, Tensor], rate: float
) -> float:
    """A step at which no state's mean or spread is biased by more than `_BIAS` of that spread.

    Errors add up over a long run, as in the phase of a free oscillation, and every check that is
    made with paths would share them. Chaos parts the paths of two steps too, but to either side, so
    only what is significant counts.
    """
    moves = 2 * math.ceil(clock.dt * rate / _RESOLUTION)

    def change(divisor: int) -> float:
        coarse, fine = (
            Integrator(system, clock, drawn[0], samples=_PATHS, finer=finer)(*drawn).states
            for finer in (moves * divisor // 2, moves * divisor)
        )
        both = (coarse + fine).isfinite().all(1).all(0)
        coarse, fine = coarse[..., both], fine[..., both]
        spread = (fine - fine[..., :1]).std(-1, keepdim=True)
        spread = spread.maximum(spread.median(0).values)
        shift = (coarse - fine) / spread
        errors = torch.stack([shift, shift * (fine - fine.mean(-1, keepdim=True)) / spread])
        biases = errors.mean(-1).abs() - 4 * errors.std(-1) / math.sqrt(int(both.sum()) or 1)
        return float(biases.nan_to_num(0, 0, 0).max())

    bias = measure_bias(change, _BIAS, order=2, finest=1)
    return clock.dt / moves * max(bias.factor_for(_BIAS), _SHORTEST)


def _rates(
    scheme: PathScheme, clock: Clock, states: list[Tensor], jumps: bool
) -> tuple[float, float]:
    """1 / the time scale of a typical path, and the same for the stiffest state that was met."""
    # Round times are where people put pulses, and an edge is where slopes are infinite.
    times = states[0].new_tensor(np.abs(clock.record_times - 0.382 * clock.dt))[:, None]
    states = [y[:, : max(_FEWEST, 4 * _PATHS // len(states))] for y in states]
    system = scheme.stepped
    states = off_edges(scheme.edges, states, _OFF_ROOT if scheme.ito_noises else _OFF_EDGE)
    local = rates.local_rates(system, times, states)
    typical = rates.typical_rate(local)
    if len(states) > 2:
        # The stiffest modes of a structure hardly move. They need stability more than accuracy.
        typical = min(typical, max(typical / 4, 1.5 * rates.response_rate(system, times, states)))
    if jumps:
        typical = max(typical, min(rates.secant_rate(system, times, states), _most(scheme, clock)))
    forcing = rates.forcing_rate(system, clock.end, states)
    return max(typical, forcing, 1 / clock.end), float(local.max())


def _slides(scheme: PathScheme) -> bool:
    """Whether every jump of the drift is a switch, at which a state can stick."""
    switches = scheme.stepped.switches
    return switches is not None and not any(map(state_jump, switches.drift))


def _most(scheme: PathScheme, clock: Clock) -> float:
    """The largest rate that a jump can set.

    Its rate is its size over the paths' spread, which is infinite for a state that sticks. The
    noise is then what sets the pace. If that is rough, it keeps the state in a layer about the
    surface, which is resolved only if few enough steps do it.
    """
    if not _slides(scheme):
        return math.inf
    return min(_noise_rate(scheme.system, clock.end), _LAYER_STEPS * _FIRST_ORDER / clock.end)


def _noise_rate(system: System, end: float) -> float:
    return max(rates.memory_rate(noise, end) for noise in system.noises)
