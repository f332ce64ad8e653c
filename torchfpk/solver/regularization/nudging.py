"""Holding the solution to the positions of the paths, when it has strayed from them.

Under strong memory even broad waves of the density can grow, so that small errors in b take over.
The paths' own histogram q does not share that fault. A smooth fit to q/p - 1 is therefore tested
against its sampling error by a chi-square statistic, and only the significant excess is added to
the fitted log-density. A solution that agrees with its paths is left alone. Lengths are in cells.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfpk.solver.boundary import Axis
from torchfpk.solver.regularization.extent import Extent
from torchfpk.solver.regularization.splines import Basis, Splines, gradient_orders, on_host

_PIECES = 9  # of the cubic splines, per axis
_SMOOTHING = 0.01  # the square of the fit's resolution, over the variance
_PRIOR_PATHS = 2.0  # a spline with fewer paths under it is mostly ignored
_SIGNIFICANCE = 0.5  # standard deviations of the statistic that are put down to chance
_GAIN = 10.0
_CALIBRATION = 3.0  # time scales for which the statistic's mean by chance is kept


@dataclass(frozen=True, eq=False)
class PathHistogram:
    """The paths' positions: their number in equal bins that tile the box, at each record."""

    samples: int
    shape: tuple[int, ...]
    gap: float  # between records, in time scales
    counts: Callable[[int], Tensor]
    rate: float  # 1 / the time scale

    def record_at(self, time: float) -> int | None:
        """None between records: a blend of two histograms is wider than a moving density."""
        place = time / self.gap
        return round(place) if abs(place - round(place)) < 1e-6 else None


class Comparison(NamedTuple):
    """One test of the solution against the paths."""

    time: float
    value: float  # of the chi-square
    speed: float  # at which the pull moves mass, in standard deviations per time scale


class Nudging:
    """The comparison on one window of the grid."""

    def __init__(
        self,
        histogram: PathHistogram,
        axes: Sequence[Axis],
        extents: Sequence[Extent],
        like: Tensor,
    ) -> None:
        self._histogram, self._calibrated, self._chance = histogram, -np.inf, 0.0
        bases = [Basis(e.bulk, _PIECES, 3, a.periodic) for a, e in zip(axes, extents, strict=True)]
        edges = [np.linspace(*a.ends, n + 1) for a, n in zip(axes, histogram.shape, strict=True)]
        self._nodes = Splines(bases, [np.arange(float(axis.points)) for axis in axes], like)
        self._bins = Splines(bases, [(e[1:] + e[:-1]) / 2 for e in edges], like)
        self._value, self._slopes = ((0,) * len(axes),), gradient_orders(len(axes))
        self._curvatures = tuple(tuple(2 * n for n in order) for order in self._slopes)
        # Moving paths to the centres of their bins adds a variance of bin^2 / 12 (Sheppard).
        self._sheppard, self._variances = (
            like.new_tensor(values, dtype=torch.float64).view(-1, *[1] * len(axes))
            for values in (
                [1, *(-((e[1] - e[0]) ** 2) / 24 for e in edges)],
                [extent.width**2 for extent in extents],
            )
        )

    def __call__(
        self, density: Tensor, strength: Tensor, record: int, length: float
    ) -> tuple[Tensor | None, Comparison]:
        """The addition to the score, if one is called for, and what the comparison found.

        The pull lasts for `length`, or to the next record, and is smoothed so as not to overshoot.
        """
        nodes, bins, histogram = self._nodes, self._bins, self._histogram
        samples, value = histogram.samples, self._value
        observed, density = histogram.counts(record).to(density.device) / samples, density.double()
        counted = bins.project(self._sheppard * observed, value + self._curvatures)
        positive = density.clamp_min(0)
        both = (nodes.overlaps(positive, value) + bins.overlaps(observed, value)) / 2
        stiff = positive * (
            _SMOOTHING * self._variances + _GAIN * max(histogram.gap, length) * strength
        )
        gap, packed, normal = on_host(
            counted - nodes.project(density, value),
            both,
            both + nodes.overlaps(stiff, self._slopes),
        )
        time, ridge = record * histogram.gap, _PRIOR_PATHS / samples
        if time >= self._calibrated + _CALIBRATION:
            mean, squares = nodes.traces(normal, packed, ridge)
            self._chance, self._calibrated = mean + _SIGNIFICANCE * np.sqrt(2 * squares), time
        fit = nodes.solve(normal, gap, ridge)
        statistic, time = samples * (gap @ fit), time / histogram.rate
        if not statistic > self._chance:
            return None, Comparison(time, statistic, 0.0)
        pull = nodes.gradient(fit * _GAIN * (1 - self._chance / statistic))
        speed = ((strength * pull).square() / self._variances * positive).sum().sqrt()
        return pull.to(strength.dtype), Comparison(time, statistic, float(speed))
