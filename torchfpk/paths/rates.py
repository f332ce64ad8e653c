"""How fast things happen in a system, at given times (records, 1) and states (records, paths)."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torchfpk.expressions.algebra import Signal
from torchfpk.expressions.arrays import evaluate
from torchfpk.expressions.trees import separate_time, states_in, walk
from torchfpk.noise.base import Noise
from torchfpk.paths.derivatives import (
    dense,
    differentiate,
    filled,
    functions,
    sigma_column,
    trees,
)
from torchfpk.paths.edges import near_start
from torchfpk.problem import System

_SQUARINGS = 12
_FORCING_TIMES = 512
_ROUND_OFF = 1e-11  # of a state's spread, in the whole run
_STEADY = math.sqrt(2 / math.e)  # the deviation of an OU noise's mean over tau, over its own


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


def memory_rate(noise: Noise, end: float) -> float:
    """1 / the time for which a noise is a steady force: 1 / tau for OU, and infinite if rough."""
    times = end * np.geomspace(1e-6, 1, 61)
    steady = times[noise.deviation(times) >= _STEADY * noise.std * times]
    return 1 / float(steady.max()) if len(steady) else math.inf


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
    times, gap = scattered(end, _FORCING_TIMES), end * 1e-7
    highest = 0.0
    with np.errstate(all="ignore"):
        for force in _forces(system, np.r_[times - gap, times].clip(0), states, end):
            before, now = force.reshape(2, _FORCING_TIMES, -1)
            if (spread := now.var(0).sum()) > 1e-16 * np.square(now).mean():
                speed = np.quantile(np.linalg.norm(now - before, axis=1), 0.75) / gap
                # Three quarters of the time, a cosine is below cos(pi/8) of its amplitude.
                highest = max(highest, speed / (math.cos(math.pi / 8) * (2 * spread) ** 0.5))
    return float(highest)


def round_off(system: System, end: float, states: Sequence[Tensor]) -> np.ndarray:
    """For each of `functions` and each state, an entry that is far too small to move that state.

    Terms that cancel, as Ito's and the drift's may, leave no more. It jumps, in time and in space.
    """
    reaches = [end, *(float(noise.deviation(np.array([end]))[0]) for noise in system.noises)]
    return _ROUND_OFF * np.outer(1 / np.array(reaches), [float(y.std()) for y in states])


def _forces(
    system: System, times: np.ndarray, states: Sequence[Tensor], end: float
) -> Iterator[np.ndarray]:
    if system.expressions is None:
        time, frozen = states[0].new_tensor(times)[:, None], [y[-1:, :4] for y in states]
        entries = chain(*(function(time, frozen) for function in functions(system)))
        for entry, least in zip(entries, round_off(system, end, states).flat, strict=True):
            timed = isinstance(entry, Tensor) and entry.dim() == 2 and len(entry) == len(times)
            if isinstance(entry, Tensor) and timed and bool((entry.abs() > least).any()):
                yield entry.cpu().numpy()
        return
    for part in separate_time(chain(*trees(system)), len(states))[1]:
        if not any(isinstance(node, Signal) for node in walk(part)):
            yield evaluate(part, times)


def noise_gains(
    system: System, times: np.ndarray, lengths: np.ndarray, device: torch.device
) -> np.ndarray:
    """By what share the noises stretch the gap between paths in some moves, about the start."""
    columns, variance = trees(system)[1:], np.zeros(len(times))
    for k, noise in enumerate(system.noises):
        if not columns or any(map(states_in, columns[k])):
            slopes = []
            for part in np.array_split(times, 1 + len(times) // 512):
                time, states = near_start(system, part, device)
                jacobian = differentiate(sigma_column(system, k), time, states)[1]
                slopes.append(spectral_radius(dense(jacobian, states)).amax(1).cpu().numpy())
            if (slope := np.concatenate(slopes)).any():
                variance += (slope * noise.deviation(lengths)) ** 2
    return np.sqrt(variance)


def scattered(end: float, count: int) -> np.ndarray:
    """Times that cannot alias with a periodic force, as an even grid would."""
    return end * (np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1)
