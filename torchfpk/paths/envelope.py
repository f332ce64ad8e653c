"""A sigma that changes within a step, as in a burst or a switch.

A step has one increment of each noise. If its moves shared that by their lengths, the step would
take in the square of sigma's mean, and not the mean of its square. White noise is therefore shared
by sigma's own profile, which gives the right variance. Where that cannot serve, for a noise with
memory, a column with two profiles or a root in Ito's calculus, the step itself must resolve the
change.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchfpk.errors import InputError
from torchfpk.expressions.trees import is_timed
from torchfpk.paths.derivatives import filled, is_zero, sigma_column, trees
from torchfpk.paths.edges import near_start
from torchfpk.paths.scheme import scheme_of
from torchfpk.problem import System

_LOST_IN_ALL = 5e-3  # of an entry's variance
_LOST_IN_ONE = 2e-2  # in any one step, of the variance that comes in a time scale
_MOST_STEPS = 2**15  # that a burst may set, unless the user asks for more


class _Column:
    """One column of sigma about the start, taken as straight along each move."""

    def __init__(self, values: Tensor, lengths: np.ndarray, steps: np.ndarray, dt: float) -> None:
        g = np.nan_to_num(values.cpu().numpy(), posinf=0, neginf=0)  # (moves + 1, entries)
        self._firsts, self._steps = np.flatnonzero(np.diff(steps, prepend=-1)), steps
        self._middle, self._lengths, self._dt = (g[1:] + g[:-1]) / 2, lengths, dt
        self.variance = self._by_step((self._middle**2 + np.diff(g, axis=0) ** 2 / 12), lengths)

    def _by_step(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values * weights[:, None], self._firsts)

    def lost(self, shares: np.ndarray) -> np.ndarray:
        """Each entry's error in each step's variance, over the variance of the whole run."""
        taken = self._by_step(self._middle, shares) ** 2 * self._dt
        return np.abs(self.variance - taken) / self.variance.sum(0).clip(1e-300)

    def shares(self, white: bool) -> np.ndarray:
        """For white noise, by the profile of the entry that would lose the most."""
        even = self._lengths / self._dt
        if not white:
            return even
        entry = self.lost(even).sum(0).argmax()
        profile = self._middle[:, entry, None]
        square, mean = (self._by_step(g, even)[self._steps, 0] for g in (profile**2, profile))
        size = np.sqrt(self.variance[self._steps, entry] / self._dt) * np.where(mean < 0, -1, 1)
        return even * np.divide(profile[:, 0] * size, square, np.ones_like(even), where=square > 0)


def _columns(
    system: System, times: np.ndarray, steps: np.ndarray, dt: float, device: torch.device
) -> dict[int, _Column]:
    """Those that may depend on the time."""
    given, found = trees(system)[1:], {}
    for k in range(len(system.noises)):
        if not given or any(map(is_timed, given[k])):
            time, states = near_start(system, times, device)
            entries = [g for g in sigma_column(system, k)(time, states) if not is_zero(g)]
            if entries:
                values = torch.cat([filled(g, states[0]) for g in entries], dim=1)
                found[k] = _Column(values, np.diff(times), steps, dt)
    return found


def noise_shares(
    system: System, times: np.ndarray, steps: np.ndarray, dt: float, device: torch.device
) -> np.ndarray:
    """What the moves between `times` take of the increments of their `steps`, (moves, noises)."""
    shares = np.tile(np.diff(times)[:, None] / dt, len(system.noises))
    for k, column in _columns(system, times, steps, dt, device).items():
        shares[:, k] = column.shares(system.noises[k].white)
    return shares


def envelope_steps(
    system: System, end: float, rate: float, device: torch.device, dt: float | None
) -> float:
    """The steps that sigma's changes need, or 0. `dt` is a step that the user has asked for."""
    steps, whole = math.ceil(end * rate), scheme_of(system, end, device).ito_noises
    extra = system.breakpoints(end, end / max(16 * steps, 180))
    while len(extra):
        ends = np.linspace(0, end, steps + 1)
        times = np.union1d(np.linspace(0, end, 4 * steps + 1), np.r_[ends, extra])
        within = np.searchsorted(ends, times[:-1], "right") - 1
        columns = _columns(system, times, within, end / steps, device)
        shared = [noise.white and k not in whole for k, noise in enumerate(system.noises)]
        losses = [own.lost(own.shares(shared[k])) for k, own in columns.items()]
        lost = np.hstack([np.zeros((steps, 1)), *losses])
        if lost.sum(0).max() <= _LOST_IN_ALL and lost.max() <= _LOST_IN_ONE / (end * rate):
            return steps
        if steps >= max(_MOST_STEPS, end / (dt or end)):
            raise InputError(
                f"sigma has a burst or a switch at t = {ends[lost.max(1).argmax()]:.5g} that "
                f"{steps:,} steps do not resolve. Only white noise can have one within a step. "
                "Make it last longer, or end the run sooner. Or set paths.dt to a hundredth of "
                "its length, which is slow."
            )
        steps *= 2
    return 0.0
