"""A few trial paths, from which the system's time scale is measured.

The pilot has a seed of its own, so the steps that follow from it are the same for every seed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.errors import EscapeError
from torchfpk.noise.base import Noise
from torchfpk.paths.clock import Clock
from torchfpk.paths.derivatives import Function, dense, differentiate, functions
from torchfpk.paths.draws import Draws, Stream, derive_seed
from torchfpk.paths.heun import heun
from torchfpk.problem import System

_LOOKS = 32  # times at which the pilot is looked at
_PATHS = 64
_FIRST_STEPS = 128
_REFINEMENTS = 4  # of the step by four, before paths that blow up are taken to escape
_FORCING_TIMES = 4096
STIFF = "The system is too fast for so long a run: end it sooner, or remove its fastest scale."


@dataclass(frozen=True, eq=False)
class Pilot:
    """Typical states of a system, in float64, and how fast things happen there."""

    times: Tensor  # (looks, 1)
    states: list[Tensor]  # each (looks, paths)
    rate: float  # 1 / time scale of a typical path
    fastest: float  # the same for the stiffest state that was met


def escape_error(time: float, dt: float) -> EscapeError:
    """What to tell the user when paths stop being finite."""
    return EscapeError(
        f"Paths escape to infinity, or leave the domain of the equations, by t = {time:.4g} "
        f"(with a step of {dt:.3g}). Check the signs in the drift: it must pull large states "
        "back, and keep the arguments of log, sqrt and fractional powers positive. Or end the "
        "run sooner. If the system is only very stiff, set a smaller paths.dt or reference.dt; if "
        "its units are extreme, dtype=float64."
    )


def fly_pilot(system: System, end: float, device: torch.device, dt: float | None = None) -> Pilot:
    """Refine the step until it resolves the paths. `dt` is a step that the user has asked for."""
    steps, failures = max(_FIRST_STEPS, end / dt / 4 if dt else 0), 0
    while True:
        limits.require(
            steps, limits.PATH_STEPS, "steps per path", "Raise paths.dt. " * bool(dt) + STIFF
        )
        stride = math.ceil(steps / _LOOKS)
        clock = Clock(end, stride * _LOOKS, stride)
        states = _visit(system, clock, device)
        times = torch.tensor(clock.record_times[: len(states[0]), None], device=device)
        if len(times) < clock.records:
            at_start = _local_rates(system, times[:1], [y[:1] for y in states]).nan_to_num(0, 0)
            failures += 1
            if failures > _REFINEMENTS or 4 * clock.steps > limits.PATH_STEPS:
                raise escape_error(float(clock.record_times[len(times)]), clock.dt)
            steps = max(4 * clock.steps, end * float(at_start.max()))
            continue
        rates = _local_rates(system, times, states).nan_to_num(0, 0)
        typical = float(rates.square().mean(1).sqrt().quantile(0.9))
        if len(states) > 2:
            # The stiffest modes of a structure hardly move. They need stability more than accuracy.
            typical = min(typical, max(typical / 4, 1.5 * _response_rate(system, times, states)))
        rate = max(typical, _forcing_rate(system, end, states), 1 / end)
        pilot = Pilot(times, states, rate, float(rates.max()))
        needed = end * max(3 * rate, pilot.fastest)
        if needed <= clock.steps:
            return pilot
        # An unresolved path overstates the rates, so the step is not cut by more than this.
        steps = min(1.5 * needed, 8 * clock.steps) if clock.steps < 2**13 else 1.5 * needed


def choose_clock(pilot: Pilot, end: float, exact: bool, dt: float | None) -> Clock:
    """Steps whose second-order error, about 1e-3, is below the coefficients' sampling error.

    `exact` says that the tangent is the same on every path, so that there is no sampling error.
    """
    resolution = 0.012 if exact else 0.06
    steps = end / dt if dt else max(end * pilot.rate / resolution, 2 * end * pilot.fastest, 180)
    limits.require(steps, limits.PATH_STEPS, "steps per path", "Raise paths.dt." if dt else STIFF)
    intervals = max(60.0, end * pilot.rate / (0.036 if exact else 0.2))
    stride = max(1, round(steps / intervals))
    return Clock(end, stride * math.ceil(steps / stride * (1 - 1e-9)), stride)


def _visit(system: System, clock: Clock, device: torch.device) -> list[Tensor]:
    """Each state at the recorded times, (looks, paths), for as long as all are finite."""
    draws = Draws(system, clock, derive_seed(0, Stream.PILOT), torch.float64, device)
    starts, increments = (draw[..., :_PATHS] for draw in draws(range(1)))
    looks: list[Tensor] = []
    for state in islice(heun(system, starts, increments, clock.dt), 0, None, clock.stride):
        look = torch.stack(state)
        if looks and not bool((look.abs() < 1e60).all()):
            break
        looks.append(look)
    return list(torch.stack(looks, dim=1))


def _local_rates(system: System, times: Tensor, states: Sequence[Tensor]) -> Tensor:
    """Spectral radius of the drift's Jacobian, plus the rate at which each noise stretches."""
    total = torch.zeros_like(states[0])
    for function, noise in zip(functions(system), (None, *system.noises), strict=True):
        jacobian = differentiate(function, times, states)[1]
        if jacobian:
            matrices = dense(jacobian, states).nan_to_num(0, 0, 0)
            radius = torch.linalg.eigvals(matrices).abs().amax(-1)
            total += _stretching_rate(noise, radius) if noise else radius
    return total


def _stretching_rate(noise: Noise, gain: Tensor) -> Tensor:
    """1 / the time in which gain * B reaches a standard deviation of one."""
    times = np.geomspace(1e-30, 1e30, 601)
    wanted = -gain.log().cpu().numpy()
    reached = np.interp(wanted, np.log(noise.deviation(times)), np.log(times), right=np.inf)
    return gain.new_tensor(np.exp(-reached))


def _response_rate(system: System, times: Tensor, states: Sequence[Tensor]) -> float:
    """The rate of the modes that carry the motion, from J^2 times the scatter of the paths."""
    jacobian = dense(differentiate(system.drift, times, states)[1], states).nan_to_num(0, 0, 0)
    scatter = torch.stack([y - y.mean(1, keepdim=True) for y in states], dim=-1)[..., None]
    size, pushed = (v.square().sum((0, 1)) for v in (scatter, jacobian @ (jacobian @ scatter)))
    return float((pushed / size).nan_to_num(0, 0).max() ** 0.25)


def _forcing_rate(system: System, end: float, states: Sequence[Tensor]) -> float:
    """The root-mean-square frequency of whatever depends on time explicitly."""
    like = states[0]
    # Scattered times cannot alias with a periodic force, as an even grid would.
    index = torch.arange(1, _FORCING_TIMES + 1, dtype=like.dtype, device=like.device)[:, None]
    times = end * (index * (math.sqrt(5) - 1) / 2 % 1)
    frozen = [y[-1:, :4] for y in states]

    def frequency(function: Function) -> float:
        gap, highest = end * 1e-7, 0.0
        for now, later in zip(function(times, frozen), function(times + gap, frozen), strict=True):
            if isinstance(now, Tensor) and now.numel() >= _FORCING_TIMES:
                spread = now.var(0).sum()
                if spread > 1e-16 * now.square().mean():
                    speed = ((later - now) / gap).square().mean(0).sum()
                    highest = max(highest, float((speed / spread).sqrt()))
        return highest

    return max(map(frequency, functions(system)))
