"""Heavy tails of the tangents: how uncertain they make the means, and a ceiling on the worst.

Near a saddle, or in a system that fires, a few paths carry enormous tangents. The mean then rests
on those few, and in a long run one of them alone can wreck the solution. The ceiling grows like the
root of the number of paths, so that the estimates still converge to the conditional means.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfpk.errors import EscapeError
from torchfpk.estimators.base import Task
from torchfpk.estimators.closure import Closure
from torchfpk.grid import Grid
from torchfpk.paths.tangent import Record
from torchfpk.runtime import distributed

_CEILING = 8.0  # up to 2000 paths; a typical tangent is between 0.3 and 1.3 in the same units


@dataclass(frozen=True, eq=False)
class TargetStatistics:
    """The targets as they were before any was shortened, at each of R records."""

    mean: np.ndarray  # (R, targets)
    error: np.ndarray  # (R,), the standard error of the mean tangent over its mean size
    shortened: np.ndarray  # (R,), the number of tangents above the ceiling


def reach(grid: Grid) -> np.ndarray:
    """The low and high ends (2, d) of where paths count: the box, and half as much on each side.

    Farther out a path says nothing of the box, and may be on its way to infinity.
    """
    low, high = np.transpose(grid.bounds)
    return np.array([low, high]) + np.outer([-0.5, 0.5], high - low)


class Truncation:
    """Sums of each target, its size and its square, at each record."""

    def __init__(self, closure: Closure, task: Task, shorten: bool) -> None:
        self._closure, self._task, self._shorten = closure, task, shorten
        size = (len(task.times), 3, len(closure.targets))
        self._sums = torch.zeros(size, dtype=torch.float64, device=task.device)
        self._counts = self._sums.new_zeros(len(task.times), 2)  # of paths, and of shortened ones
        self._mean, self._width, self._reach = (
            self._sums.new_tensor(array)[:, :, None]
            for array in (task.mean, np.where(task.std > 0, task.std, np.inf), reach(task.grid))
        )
        # D is of the order of the state times the noise's mean over one time scale.
        times = task.times[1:]
        span = np.minimum(1 / task.rate, times)
        natural = np.transpose(
            [
                noise.deviation(span) / span / [noise.tangent_scale(t, t) for t in times]
                for noise in closure.system.noises
            ]
        )
        self._ceiling = _CEILING * max(task.samples / 2000, 1) ** 0.5 * natural

    def add(self, record: Record, position: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Count the targets (targets, paths), and return the positions and targets to estimate."""
        closure, index = self._closure, record.index
        counted = ((position >= self._reach[0]) & (position <= self._reach[1])).all(0)
        position, targets = position.where(counted, torch.inf), targets.where(counted, 0.0)
        values = targets.double()
        self._sums[index] += torch.stack([values, values.abs(), values * values]).sum(-1)
        self._counts[index, 0] += counted.sum()
        if not (self._shorten and index and closure.noises):
            return position, targets
        scale = torch.hypot(position - self._mean[index], self._width[index])
        factors = {}
        for k in closure.noises:
            tangent = torch.stack([record.tangents[k][i] for i in closure.pair]) / scale
            size = tangent.square().sum(0).sqrt().where(counted, 0.0)
            factors[k] = (float(self._ceiling[index - 1, k]) / size).clamp_max_(1).to(targets.dtype)
            self._counts[index, 1] += (factors[k] < 1).sum()
        rows = zip(closure.targets, targets, strict=True)
        return position, torch.stack(
            [y if t.kind == "drift" else y * factors[t.k] for t, y in rows]
        )

    def finish(self) -> TargetStatistics:
        """Combine the ranks. Sizes are in standard deviations, and the worst noise counts."""
        times, std = self._task.times, self._task.std
        paths, shortened = distributed.total(self._counts).cpu().numpy().T
        samples = paths.clip(1)
        sums = distributed.total(self._sums).cpu().numpy()
        mean, size, square = sums.swapaxes(0, 1) / samples[:, None]
        if (lost := ~np.isfinite(square).all(1)).any():
            raise EscapeError(
                f"The tangent of some path is not finite by t = {times[lost.argmax()]:.4g}. Either "
                "the drift or sigma has an infinite slope, as sqrt(abs(x)) has at 0: round it off. "
                "Or neighbouring paths part without end, as in chaos: end the run sooner."
            )
        worst = np.zeros(len(std))
        groups: dict[tuple[int, int], list[int]] = {}
        for index, target in enumerate(self._closure.targets):
            if target.kind in ("tangent", "product"):
                groups.setdefault((target.k, target.i), []).append(index)
        for both in groups.values():
            with np.errstate(divide="ignore", invalid="ignore"):
                variance = ((square - mean**2)[:, both].clip(0) / std**2).sum(1)
                ratio = np.sqrt(variance / samples / ((size[:, both] / std) ** 2).sum(1))
            worst = np.fmax(worst, ratio)
        return TargetStatistics(mean, worst, shortened)
