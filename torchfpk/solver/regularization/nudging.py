"""Holding the solution to the positions of the paths, when it has strayed from them.

Under strong memory even broad waves of the density can grow, so that small errors in b take over.
The paths' own histogram q does not share that fault. A smooth fit to q/p - 1 is therefore tested
against its sampling error by a chi-square statistic, and only the significant excess is added to
the fitted log-density. A solution that agrees with its paths is left alone. Lengths are in cells.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfpk.solver.regularization.splines import Axis, Splines, cholesky_solve

_COUNT = 12  # cubic splines per axis
_SMOOTHING = 0.01  # the square of the fit's resolution, over the variance
_PRIOR_PATHS = 2.0  # a spline with fewer paths under it is mostly ignored
_SIGNIFICANCE = 0.5  # standard deviations of the statistic that are put down to chance
_GAIN = 10.0


@dataclass(frozen=True, eq=False)
class PathHistogram:
    """The paths' positions: their number in equal bins that tile the box, at each record."""

    samples: int
    shape: tuple[int, ...]
    gap: float  # between records, in time scales
    counts: Callable[[int], Tensor]

    def record_at(self, time: float) -> int | None:
        """None between records: a blend of two histograms is wider than a moving density."""
        place = time / self.gap
        return round(place) if abs(place - round(place)) < 1e-6 else None


class Comparison(NamedTuple):
    """One look at the paths."""

    time: float
    value: float  # of the chi-square
    mean: float  # of the chi-square, by chance alone
    deviation: float  # likewise
    speed: float  # at which the pull moves mass, in standard deviations per time scale


class Nudging:
    """The comparison on one window of the grid."""

    def __init__(
        self,
        histogram: PathHistogram,
        windows: list[tuple[float, float]],
        widths: list[float],
        like: Tensor,
    ) -> None:
        self._histogram = histogram
        axes = [Axis(window, _COUNT, 3) for window in windows]
        self._bin = [(n - 1) / bins for n, bins in zip(like.shape, histogram.shape, strict=True)]
        centres = [
            (np.arange(n) + 0.5) * h for n, h in zip(histogram.shape, self._bin, strict=True)
        ]
        self._nodes = Splines(axes, [np.arange(float(n)) for n in like.shape], like)
        self._bins = Splines(axes, centres, like)
        self._variances = like.new_tensor(widths)[:, None, None] ** 2

    def __call__(self, density: Tensor, strength: Tensor, record: int) -> tuple[Tensor, Tensor]:
        """The addition to the score, and the last four fields of a `Comparison`.

        The pull lasts until the next record, and is smoothed where it would overshoot by then.
        """
        nodes, bins, samples = self._nodes, self._bins, self._histogram.samples
        observed, density = self._histogram.counts(record) / samples, density.double()
        # Moving paths to the centres of their bins adds a variance of bin^2 / 12 (Sheppard).
        gap = bins.project(observed) - nodes.project(density)
        for width, orders in zip(self._bin, ((2, 0), (0, 2)), strict=True):
            gap.sub_(bins.project(observed, orders), alpha=width**2 / 24)

        positive = density.clamp_min(0)
        packed = (nodes.overlaps(positive) + bins.overlaps(observed)) / 2
        stiff = positive * (_SMOOTHING * self._variances + _GAIN * self._histogram.gap * strength)
        normal = nodes.unpack(
            packed + nodes.overlaps(stiff[0], (1, 0)) + nodes.overlaps(stiff[1], (0, 1))
        )
        normal.diagonal().add_(_PRIOR_PATHS / samples)
        factor = torch.linalg.cholesky_ex(normal).L
        solved = cholesky_solve(factor, torch.cat([gap, nodes.unpack(packed)], dim=1))
        fit, smoother = solved[:, 0], solved[:, 1:]

        value = samples * (gap[:, 0] @ fit)
        mean, deviation = smoother.trace(), (2 * (smoother * smoother.T).sum()).sqrt()
        excess = (1 - (mean + _SIGNIFICANCE * deviation) / value).clamp_min(0)
        pull = nodes.gradient(fit * (_GAIN * excess)).to(strength.dtype)
        speed = ((strength * pull).square() / self._variances * positive).sum().sqrt()
        return pull, torch.stack([value, mean, deviation, speed])
