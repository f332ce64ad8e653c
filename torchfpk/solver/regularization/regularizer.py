"""The term that makes the equation parabolic, and vanishes on a smooth solution.

    + sum_i d_i( lam_i (d_i p - s_i p) ),      s = a smooth fit to grad(log p)

Structure that s can follow evolves by the unchanged equation. Anything finer feels the diffusion
b + lam, which is positive. The term is folded into the coefficients,

    b_ii += lam_i,      a_i += lam_i s_i + d_i lam_i,

so both solvers share one right-hand side. Lengths are in cells and times in the system's time
scale. Every other scale comes from the density, so nothing depends on units.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfpk.solver.boundary import Axis
from torchfpk.solver.regularization.diffusion import ArtificialDiffusion
from torchfpk.solver.regularization.extent import Extent, measure
from torchfpk.solver.regularization.forecast import Forecast
from torchfpk.solver.regularization.nudging import Comparison, Nudging, PathHistogram
from torchfpk.solver.regularization.score import ScoreFit
from torchfpk.solver.separable import along_each, along_every
from torchfpk.solver.stencil import Stencil

_EDGE = 0.1  # the part of the box, at an absorbing edge, that the fit does not look at
_QUIET_RECORDS = 2  # skipped between comparisons with the paths, while those find nothing


class Regularizer:
    """Keeps the splines, and the last fits, between intervals."""

    def __init__(
        self,
        density: Tensor,
        axes: Sequence[Axis],
        stencil: Stencil,
        histogram: PathHistogram | None,
        nudge: bool,
        estimated_drift: bool,
    ) -> None:
        """`histogram` is None if the coefficients carry no sampling error."""
        self._axes, self._estimated_drift = axes, estimated_drift
        self._sampled, self._histogram = histogram is not None, histogram if nudge else None
        self._paths = histogram.samples / 2000 if histogram else 1.0
        self._difference = along_each([stencil.matrix(1, a) for a in axes], density)
        self._slope = along_each([_slope(axis) for axis in axes], density)
        self._low_pass = along_every([_low_pass(axis) for axis in axes], density)
        self._inside = torch.zeros_like(density)
        self._inside[tuple(_interior(axis) for axis in axes)] = 1
        self._forecast = Forecast(self._paths if histogram else None)
        self._pull: Tensor | None = None
        self._next_record = 0
        self.comparisons: list[Comparison] = []
        self._lay_out(measure(density.clamp_min(0), axes), density)

    @property
    def is_nudging(self) -> bool:
        return self._pull is not None

    def apply(
        self,
        density: Tensor,
        outflow: Tensor,
        drift: Tensor,
        diffusion: Tensor,
        stein: Tensor | None,
        time: float,
        length: float,
    ) -> None:
        """Add the term, in place, to a and b of an interval, as the operator takes them."""
        positive, stale = density.clamp_min(0), self._forecast.is_stale(time + length / 2, density)
        if stale:
            extents = measure(positive, self._axes)
            if any(map(Extent.has_left, extents, self._extents)):
                self._lay_out(extents, density)
        strength = self._strength(positive, diffusion)
        if self._sampled:
            diffusion.copy_(self._low_pass(diffusion))
        slope = self._slope(strength)
        if stale:
            flux = self._difference(strength * density)
            flux.addcmul_(slope, density, value=-1).mul_(self._inside)
            unsound = outflow.abs() + (positive - density).sum()
            score = self._fit(positive * self._inside, strength, flux, unsound)
            self._forecast.add(time, score, density, strength * positive, self._extents)

        score = self._forecast(time + length / 2)
        if stein is not None:
            stein = stein.to(score)
            score = score + stein[0] * score[0] + stein[1] * score[1] + stein[2]
        self._compare(density, strength, time, length)
        drift.add_(slope).addcmul_(strength, score if self._pull is None else score + self._pull)
        diffusion[::2] += strength

    def _compare(self, density: Tensor, strength: Tensor, time: float, length: float) -> None:
        record = self._histogram.record_at(time) if self._histogram else None
        if self._nudging and record is not None and record >= self._next_record:
            self._pull, found = self._nudging(density, strength, record, length)
            self.comparisons.append(found)
            self._next_record = record + 1 + (0 if found.speed else _QUIET_RECORDS)

    def _lay_out(self, extents: list[Extent], like: Tensor) -> None:
        axes, histogram, self._extents = self._axes, self._histogram, extents
        self._strength = ArtificialDiffusion(
            axes, extents, self._sampled, self._estimated_drift, like
        )
        self._fit = ScoreFit(axes, extents, self._paths, like)
        self._nudging = Nudging(histogram, axes, extents, like) if histogram else None


def _interior(axis: Axis) -> slice:
    """The density has a boundary layer at an absorbing edge, and may have a kink at a wall."""
    layer = max(round(_EDGE * axis.points), 1)
    low, high = (layer if absorbs else 2 * (not axis.periodic) for absorbs in axis.absorbing)
    return slice(low, axis.points - high)


def _slope(axis: Axis) -> np.ndarray:
    """First differences of second order, which read nothing from past an edge."""
    if axis.periodic:
        return Stencil(2).matrix(1, axis)
    return np.asarray(np.gradient(np.eye(axis.points), axis=0))


def _low_pass(axis: Axis) -> np.ndarray:
    """Removes waves under about five cells, which the grid cannot carry; keeps parabolas."""
    third = axis.differences(3)
    smoother = np.linalg.inv(np.eye(axis.points) + 0.5 * third.T @ third)
    return np.where(np.abs(smoother) > 1e-12, smoother, 0.0)
