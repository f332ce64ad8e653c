"""Where the paths are: their moments and range at each recorded time."""

from dataclasses import dataclass
from itertools import islice
from math import comb

import numpy as np
import torch
from torch import Tensor

from torchfpk.errors import InputError
from torchfpk.paths.ensemble import Ensemble
from torchfpk.paths.heun import State
from torchfpk.runtime import distributed
from torchfpk.runtime.progress import Progress
from torchfpk.solution import Moments

CPU_PATHS = 4096
_VALUES_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class PathStatistics:
    """Statistics of `samples` paths, in float64 on the host; R records of n states."""

    samples: int
    times: np.ndarray  # (R,)
    mean: np.ndarray  # (R, n)
    covariance: np.ndarray  # (R, n, n)
    higher: np.ndarray  # (R, 2, n), third and fourth central moments
    low: np.ndarray  # (R, n)
    high: np.ndarray  # (R, n)

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2).clip(0))

    @property
    def escape_time(self) -> float | None:
        """The first recorded time at which some path is not finite."""
        lost = ~np.isfinite(self.higher).all(axis=(1, 2))
        return float(self.times[lost.argmax()]) if lost.any() else None

    def moments(self, pair: tuple[int, ...]) -> Moments:
        """The moments of a pair. A state with no spread has no skewness or kurtosis: NaN."""
        both = list(pair)
        std = self.std[:, both]
        unit = np.where(std > 0, std, np.nan)
        shape = [self.higher[:, k, both] / unit ** (k + 3) for k in (0, 1)]
        values = np.stack([self.mean[:, both], std, *shape], axis=-1)
        return Moments(self.times, values, self.covariance[:, pair[0], pair[1]] / unit.prod(1))


class RunningStatistics:
    """Sums of powers, taken about the first chunk's mean so that no digits cancel."""

    def __init__(self, times: np.ndarray, states: int, device: torch.device) -> None:
        self._times = times
        self._origin = torch.zeros(len(times), states, dtype=torch.float64, device=device)
        self._powers = self._origin.new_zeros(5, len(times), states)
        self._products = self._origin.new_zeros(len(times), states, states)
        self._extremes = self._origin.new_full((2, len(times), states), -torch.inf)
        self._started = 0

    def add(self, first: int, states: list[State]) -> None:
        """Count a chunk's states at consecutive records, from record `first` on."""
        rows = slice(first, first + len(states))
        values = torch.stack([y for state in states for y in state]).unflatten(0, (len(states), -1))
        ends = torch.stack([-values.amin(-1), values.amax(-1)])
        self._extremes[:, rows] = torch.maximum(self._extremes[:, rows], ends)
        values = values.double()
        if rows.stop > self._started:
            self._origin[rows], self._started = values.mean(-1), rows.stop
        values -= self._origin[rows, :, None]
        square = values * values
        self._products[rows] += values @ values.mT
        self._powers[0, rows] += values.shape[-1]
        self._powers[1, rows] += values.sum(-1)
        self._powers[2, rows] += square.sum(-1)
        self._powers[3, rows] += values.mul_(square).sum(-1)
        self._powers[4, rows] += square.mul_(square).sum(-1)

    def finish(self, samples: int) -> PathStatistics:
        """Combine the ranks, and centre on the mean of all."""
        count, linear = self._powers[0], self._powers[1]
        mean = distributed.total(count * self._origin + linear) / samples
        shift = self._origin - mean
        higher = torch.stack(
            [
                torch.stack(
                    [comb(k, j) * self._powers[j] * shift ** (k - j) for j in range(k + 1)]
                ).sum(0)
                for k in (3, 4)
            ],
            dim=1,
        )
        products = self._products + _outer(linear, shift) + _outer(shift, linear + count * shift)
        low, high = distributed.largest(self._extremes)
        covariance, higher = (distributed.total(sums) / samples for sums in (products, higher))
        arrays = (tensor.cpu().numpy() for tensor in (mean, covariance, higher, -low, high))
        return PathStatistics(samples, self._times, *arrays)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[:, :, None] * right[:, None, :]


def refuse_coarse_numbers(stats: PathStatistics, ensemble: Ensemble) -> None:
    """Refuse a state so far from zero that rounding it swallows a part of each step."""
    size, spread = np.abs(stats.mean).max(0), stats.std.max(0)
    coarse = (spread > 0) & (torch.finfo(ensemble.dtype).eps * size > 1e-3 * spread)
    for state in np.flatnonzero(coarse):
        raise InputError(
            f"'{ensemble.system.names[state]}' is about {size[state]:.3g} and varies by only "
            f"{spread[state]:.2g}, which is too fine for {ensemble.dtype}. Measure it from a "
            "nearer origin, or use dtype=float64."
        )


def path_statistics(ensemble: Ensemble, progress: Progress) -> PathStatistics:
    """Walk an ensemble once."""
    clock, states = ensemble.clock, len(ensemble.system.names)
    running = RunningStatistics(clock.record_times, states, ensemble.device)
    batch = max(1, _VALUES_AT_ONCE // (states * min(ensemble.samples, CPU_PATHS)))
    for chunk in ensemble.chunks(CPU_PATHS):
        recorded = islice(chunk.path, 0, None, clock.stride)
        for first in range(0, clock.records, batch):
            running.add(first, list(islice(recorded, batch)))
        progress("paths", chunk.done)
    return running.finish(ensemble.samples)
