"""Heavy tails of the tangents: how uncertain they make the means, and a ceiling on the worst.

Near a saddle, or in a system that fires, a few paths carry enormous tangents. The mean then rests
on those few, and in a long run one of them alone can wreck the solution. The ceiling grows like the
root of the number of paths, so that the estimates still converge to the conditional means.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled.truncation import truncate
from torchfpk.errors import EscapeError
from torchfpk.estimators.base import Task
from torchfpk.estimators.bins import runs_compiled
from torchfpk.estimators.closure import Closure
from torchfpk.grid import Grid
from torchfpk.runtime import distributed

_CEILING = 8.0  # up to 2000 paths; a typical tangent is between 0.3 and 1.3 in the same units


@dataclass(frozen=True, eq=False)
class TargetStatistics:
    """The targets as they were before any was shortened, at each of R records."""

    mean: np.ndarray  # (R, targets)
    error: np.ndarray  # (R,), the standard error of the mean tangent over its mean size
    shortened: np.ndarray  # (R,), the number of tangents above the ceiling
    squares: np.ndarray  # (R, targets), the mean square after that, as the estimator sees it


def reach(grid: Grid) -> np.ndarray:
    """The low and high ends (2, d) of where paths count: the box, and half as much on each side.

    Farther out a path says nothing of the box, and may be on its way to infinity.
    """
    low, high = np.transpose(grid.bounds)
    return np.array([low, high]) + np.outer([-0.5, 0.5], high - low)


class Truncation:
    """Chooses the paths that count, shortens their tangents, and keeps sums at each record."""

    def __init__(self, closure: Closure, task: Task, shorten: bool) -> None:
        self._closure, self._task = closure, task
        self._noises = sorted(closure.noises) if shorten else []
        # Of each target: itself, its size, its square, and its square once shortened. The last
        # column begins with the number of paths, and of shortened tangents.
        size = (len(task.times), 4, len(closure.targets) + 1)
        self._sums = torch.zeros(size, dtype=torch.float64, device=task.device)
        unit = 1 / np.where(task.std > 0, task.std, np.inf)
        frames = np.stack(np.broadcast_arrays(*reach(task.grid), task.mean, unit), axis=1)
        self._frames = self._sums.new_tensor(frames).contiguous()
        self._owners = np.array(
            [
                self._noises.index(t.k) if shorten and t.kind != "drift" else -1
                for t in closure.targets
            ],
            dtype=np.int64,
        )
        # D is of the order of the state times the noise's mean over one time scale.
        times = task.times[1:]
        span = np.minimum(1 / task.rate, times)
        ceiling = _CEILING * max(task.samples / 2000, 1) ** 0.5
        inverses = np.zeros((len(task.times), len(self._noises)))
        for column, k in enumerate(self._noises):
            noise = closure.system.noises[k]
            scales = np.array([noise.tangent_scale(t, t) for t in times])
            inverses[1:, column] = scales * span / noise.deviation(span) / ceiling
        self._inverse_ceilings = self._sums.new_tensor(inverses)

    def add(
        self, records: slice, position: Tensor, targets: Tensor, tangents: Mapping[int, Tensor]
    ) -> None:
        """Count positions and targets, and change them in place. All are (records, rows, paths).

        A tangent is measured against the spread, or the path's distance from the mean if that is
        more. A path out of reach gets an infinite position, and targets of zero.
        """
        sums, (_, axes, paths) = self._sums[records], position.shape
        frames, inverses = (
            table[records].to(position.dtype) for table in (self._frames, self._inverse_ceilings)
        )
        rows = [tangents[k][:, state] for k in self._noises for state in self._closure.pair]
        observed = torch.stack(rows, dim=1) if rows else position[:, :0]
        if runs_compiled(position):
            return truncate(sums, frames, inverses, self._owners, position, targets, observed)

        low, high, mean, unit = frames[..., None].unbind(1)
        skipped = ~((position >= low) & (position <= high)).all(1, keepdim=True)
        position.masked_fill_(skipped, torch.inf)
        wide = targets.masked_fill_(skipped, 0).double()
        sums[:, :3, :-1] += torch.stack([x.sum(2) for x in (wide, wide.abs(), wide * wide)], dim=1)
        sums[:, 0, -1] += paths - skipped.sum((1, 2))
        if rows:
            weights = unit * (1 + ((position - mean) * unit).square()).rsqrt()
            sizes = (observed.unflatten(1, (-1, axes)) * weights[:, None]).square().sum(2)
            sizes = sizes.sqrt_().mul_(inverses[..., None]).masked_fill_(skipped, 0).clamp_min_(1)
            sums[:, 1, -1] += (sizes > 1).sum((1, 2))
            for row, owner in enumerate(self._owners):
                if owner >= 0:
                    targets[:, row] /= sizes[:, owner]
        sums[:, 3, :-1] += targets.double().square().sum(2)

    def finish(self) -> TargetStatistics:
        """Combine the ranks. Sizes are in standard deviations, and the worst noise counts."""
        times, std = self._task.times, self._task.std
        sums = distributed.total(self._sums).cpu().numpy()
        samples, shortened = sums[:, 0, -1].clip(1), sums[:, 1, -1]
        mean, size, square, passed = sums[..., :-1].swapaxes(0, 1) / samples[:, None]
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
        return TargetStatistics(mean, worst, shortened, passed)
