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
from torchfpk.estimators.closure import Closure
from torchfpk.paths.statistics import PathStatistics
from torchfpk.paths.tangent import Record
from torchfpk.runtime import distributed

_CEILING = 8.0  # up to 2000 paths; a typical tangent is between 0.3 and 1.3 in the same units


@dataclass(frozen=True, eq=False)
class TargetStatistics:
    """The targets as they were before any was shortened, at each of R records."""

    mean: np.ndarray  # (R, targets)
    error: np.ndarray  # (R,), the standard error of the mean tangent over its mean size
    shortened: np.ndarray  # (R,), the number of tangents above the ceiling


class Truncation:
    """Sums of each target, its size and its square, at each record."""

    def __init__(
        self,
        closure: Closure,
        stats: PathStatistics,
        rate: float,
        shorten: bool,
        device: torch.device,
    ) -> None:
        self._closure, self._stats, self._shorten = closure, stats, shorten
        size = (len(stats.times), 3, len(closure.targets))
        self._sums = torch.zeros(size, dtype=torch.float64, device=device)
        self._shortened = self._sums.new_zeros(len(stats.times))
        self._std = std = stats.std[:, list(closure.pair)]
        self._mean, self._width = (
            self._sums.new_tensor(array)[:, :, None]
            for array in (stats.mean[:, list(closure.pair)], np.where(std > 0, std, np.inf))
        )
        # D is of the order of the state times the noise's mean over one time scale.
        times = stats.times[1:]
        span = np.minimum(1 / rate, times)
        natural = np.transpose(
            [
                noise.deviation(span) / span / [noise.tangent_scale(t, t) for t in times]
                for noise in closure.system.noises
            ]
        )
        self._ceiling = _CEILING * max(stats.samples / 2000, 1) ** 0.5 * natural

    def add(self, record: Record, position: Tensor, targets: Tensor) -> Tensor:
        """Count the targets (targets, paths), and return them with the ceiling applied."""
        closure, index, values = self._closure, record.index, targets.double()
        self._sums[index] += torch.stack([values, values.abs(), values * values]).sum(-1)
        if not (self._shorten and index and closure.noises):
            return targets
        scale = torch.hypot(position - self._mean[index], self._width[index])
        factors = {}
        for k in closure.noises:
            size = torch.hypot(*torch.stack([record.tangents[k][i] for i in closure.pair]) / scale)
            factors[k] = (float(self._ceiling[index - 1, k]) / size).clamp_max_(1).to(targets.dtype)
            self._shortened[index] += (factors[k] < 1).sum()
        rows = zip(closure.targets, targets, strict=True)
        return torch.stack([row if t.kind == "drift" else row * factors[t.k] for t, row in rows])

    def finish(self) -> TargetStatistics:
        """Combine the ranks. Sizes are in standard deviations, and the worst noise counts."""
        times, samples, std = self._stats.times, self._stats.samples, self._std
        mean, size, square = (distributed.total(self._sums).cpu().numpy() / samples).swapaxes(0, 1)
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
        return TargetStatistics(mean, worst, distributed.total(self._shortened).cpu().numpy())
