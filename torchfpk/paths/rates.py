"""How fast things happen in a system, at given times (looks, 1) and states (looks, paths)."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.expressions.algebra import Call, Product, Signal
from torchfpk.expressions.arrays import evaluate
from torchfpk.expressions.trees import is_timed, separate_time, states_in, walk
from torchfpk.noise.base import Noise
from torchfpk.paths.derivatives import (
    Function,
    dense,
    differentiate,
    filled,
    functions,
    nodes,
    trees,
)
from torchfpk.paths.edges import start_scales
from torchfpk.problem import System

_SQUARINGS = 12
_FORCING_TIMES = 512
_LOST_IN_ALL = 2e-3  # of a noise's variance, where sigma changes within the steps
_LOST_IN_ONE = 1e-2  # in any one step, of the variance that comes in a time scale


def local_rates(system: System, times: Tensor, states: Sequence[Tensor]) -> Tensor:
    """Spectral radius of the drift's Jacobian, plus the rate at which each noise stretches."""
    total = torch.zeros_like(states[0])
    for function, noise in zip(functions(system), (None, *system.noises), strict=True):
        if jacobian := differentiate(function, times, states)[1]:
            radius = spectral_radius(dense(jacobian, states))
            total += _stretching_rate(noise, radius) if noise else radius
    return total.nan_to_num(0, 0)


def secant_rate(system: System, times: Tensor, states: Sequence[Tensor]) -> float:
    """The drift's rate from differences across the paths' spread, which see a jump too."""
    states, jacobian = [y[:, :16] for y in states], {}
    for j, y in enumerate(states):
        spread = y.std()
        ahead, behind = (
            system.drift(times, [*states[:j], y + side * spread, *states[j + 1 :]])
            for side in (1, -1)
        )
        for i, (high, low) in enumerate(zip(ahead, behind, strict=True)):
            jacobian[i, j] = filled(high - low, y) / (2 * spread)
    return typical_rate(spectral_radius(dense(jacobian, states)))


def typical_rate(rates: Tensor) -> float:
    """That of a typical path, at the faster times."""
    return float(rates.square().mean(1).sqrt().quantile(0.9))


def spectral_radius(matrices: Tensor) -> Tensor:
    """By Gelfand's formula, from a few products of the whole batch. Undefined entries are 0."""
    power = matrices.nan_to_num(0, 0, 0)
    logarithm = torch.zeros_like(power[..., :1, :1])
    for squarings in range(_SQUARINGS):
        size = power.abs().amax((-1, -2), keepdim=True)
        logarithm += size.log() / 2**squarings
        power = power / size.clamp_min(1e-300)
        power = power @ power
    return logarithm.exp()[..., 0, 0]


def _stretching_rate(noise: Noise, gain: Tensor) -> Tensor:
    """1 / the time in which gain * B reaches a standard deviation of one."""
    times = np.geomspace(1e-30, 1e30, 601)
    wanted = -gain.log().cpu().numpy()
    reached = np.interp(wanted, np.log(noise.deviation(times)), np.log(times), right=np.inf)
    return gain.new_tensor(np.exp(-reached))


def response_rate(system: System, times: Tensor, states: Sequence[Tensor]) -> float:
    """The rate of the modes that carry the motion, from J^2 times the scatter of the paths."""
    jacobian = dense(differentiate(system.drift, times, states)[1], states).nan_to_num(0, 0, 0)
    scatter = torch.stack([y - y.mean(1, keepdim=True) for y in states], dim=-1)[..., None]
    size, pushed = (v.square().sum((0, 1)) for v in (scatter, jacobian @ (jacobian @ scatter)))
    return float((pushed / size).nan_to_num(0, 0).max() ** 0.25)


def forcing_rate(system: System, end: float, states: Sequence[Tensor]) -> float:
    """The frequency of whatever keeps changing with the time.

    A pulse, a switch or a signal has none: the steps are split at its breakpoints.
    """
    times, gap = _scattered(end, _FORCING_TIMES), end * 1e-7
    highest = 0.0
    with np.errstate(all="ignore"):
        for force in _forces(system, np.r_[times - gap, times].clip(0), states):
            before, now = force.reshape(2, _FORCING_TIMES, -1)
            if (spread := now.var(0).sum()) > 1e-16 * np.square(now).mean():
                speed = np.quantile(np.linalg.norm(now - before, axis=1), 0.75) / gap
                # Three quarters of the time, a cosine is below cos(pi/8) of its amplitude.
                highest = max(highest, speed / (math.cos(math.pi / 8) * (2 * spread) ** 0.5))
    return float(highest)


def _forces(system: System, times: np.ndarray, states: Sequence[Tensor]) -> Iterator[np.ndarray]:
    if system.expressions is None:
        for function in functions(system):
            yield from _timed(function, times, states)
        return
    for part in separate_time(chain(*trees(system)), len(states))[1]:
        if not any(isinstance(node, Signal) for node in walk(part)):
            yield evaluate(part, times)


def _timed(function: Function, times: np.ndarray, states: Sequence[Tensor]) -> list[np.ndarray]:
    """The entries that depend on the time, at a few fixed states: (times, 4) or (times, 1)."""
    entries = function(states[0].new_tensor(times)[:, None], [y[-1:, :4] for y in states])
    timed = (e for e in entries if isinstance(e, Tensor) and e.dim() == 2 and len(e) == len(times))
    return [entry.cpu().numpy() for entry in timed]


def parametric_rates(system: System, times: np.ndarray, device: torch.device) -> np.ndarray:
    """How far the drift's Jacobian is from its usual value at each time, about the start."""
    mixed = (n for n in nodes(system) if isinstance(n, Product | Call) and states_in(n))
    if system.expressions and not any(map(is_timed, mixed)):
        return np.zeros(len(times))
    usual = _near_start(system, system.drift, _scattered(times[-1], 9), device).median(0).values
    parts = np.array_split(times, 1 + len(times) // 512)
    rates = [spectral_radius(_near_start(system, system.drift, t, device) - usual) for t in parts]
    return torch.cat(rates).amax(1).cpu().numpy()


def noise_gain(system: System, dt: float, end: float, device: torch.device) -> float:
    """By what share the noises stretch the gap between two paths in a step, about the start."""
    columns, variance = trees(system)[1:], 0.0
    for k, (function, noise) in enumerate(zip(functions(system)[1:], system.noises, strict=True)):
        if not columns or any(map(states_in, columns[k])):
            slope = spectral_radius(_near_start(system, function, _scattered(end, 9), device)).max()
            variance += float(slope * noise.deviation(np.array([dt]))[0]) ** 2
    return variance**0.5


def _near_start(
    system: System, function: Function, times: np.ndarray, device: torch.device
) -> Tensor:
    """A Jacobian at three states, (times, 3, n, n)."""
    centre, sizes = start_scales(system)
    points = torch.tensor(centre[:, None] + np.outer(sizes, [-0.6, 0.1, 0.9]), device=device)
    states = [y.expand(len(times), -1) for y in points]
    return dense(differentiate(function, points.new_tensor(times)[:, None], states)[1], states)


def _scattered(end: float, count: int) -> np.ndarray:
    """Times that cannot alias with a periodic force, as an even grid would."""
    return end * (np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1)


def envelope_steps(system: System, end: float, rate: float, states: Sequence[Tensor]) -> float:
    """The steps that a burst or a switch in sigma needs, or 0.

    Splitting a step does not serve here, since the noise has no detail within it: the step takes in
    the square of sigma's mean, and not the mean of its square.
    """
    steps = math.ceil(end * rate)
    if not any(_timed(g, np.linspace(0, end, 3), states) for g in functions(system)[1:]):
        return 0.0
    extra = system.breakpoints(end, end / max(16 * steps, 180))
    if not len(extra):
        return 0.0
    while steps <= limits.PATH_STEPS:
        ends = np.linspace(0, end, steps + 1)
        times = np.union1d(np.linspace(0, end, 4 * steps + 1), np.r_[ends, extra])
        firsts, spans = np.searchsorted(times, ends[:-1]), np.diff(times)[:, None]
        resolved = True
        for g in (g for column in functions(system)[1:] for g in _timed(column, times, states)):
            middle, change = (g[1:] + g[:-1]) / 2, np.diff(g, axis=0)
            square = np.add.reduceat((middle**2 + change**2 / 12) * spans, firsts).sum(1)
            lost = square - (np.add.reduceat(middle * spans, firsts) ** 2).sum(1) * steps / end
            allowed = square.sum() * np.array([_LOST_IN_ALL, _LOST_IN_ONE / (end * rate)])
            resolved &= not (np.array([lost.sum(), lost.max()]) > allowed).any()
        if resolved:
            break
        steps *= 2
    return steps
