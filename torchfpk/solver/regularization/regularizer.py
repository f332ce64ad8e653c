"""The term that makes the equation parabolic, and vanishes on a smooth solution.

    + sum_i d_i( lam_i (d_i p - s_i p) ),      s = a smooth fit to grad(log p)

Structure that s can follow evolves by the unchanged equation. Anything finer feels the diffusion
b + lam, which is positive. The term is folded into the coefficients,

    b_ii += lam_i,      a_i += lam_i s_i + d_i lam_i,

so both solvers share one right-hand side. Lengths are in cells and times in the system's time
scale. Every other scale comes from the density, so nothing depends on units.
"""

import numpy as np
import torch
from torch import Tensor

from torchfpk.solver.regularization.diffusion import ArtificialDiffusion
from torchfpk.solver.regularization.nudging import Comparison, Nudging, PathHistogram
from torchfpk.solver.regularization.score import ScoreFit
from torchfpk.solver.stencil import Stencil

_WINDOW_TAIL = 1e-5  # the mass on each side that the splines need not cover
_EDGE = 0.1  # the part of the box, on each side, that the fit does not look at
_STALE = 0.002  # the error from an old fit, in L1 per time scale, that calls for a new one
_LEAST_RELAXATION = 0.1  # per time scale; lam can be larger in the tails than under the mass
_QUIET_RECORDS = 2  # skipped between comparisons with the paths, while those find nothing


class Regularizer:
    """Keeps the splines, and the last fit, between intervals.

    It never reads from the device itself: the caller hands what `apply` returns to `adapt`.
    """

    def __init__(
        self,
        density: Tensor,
        stencil: Stencil,
        histogram: PathHistogram | None,
        sampled: bool,
        estimated_drift: bool,
    ) -> None:
        """`sampled` says that the coefficients carry sampling error."""
        self._histogram, self._sampled, self._estimated_drift = histogram, sampled, estimated_drift
        sizes = density.shape
        self._nodes = [density.new_tensor(np.arange(n)) for n in sizes]
        self._difference = _sides(density, *(stencil.matrix(1, n) for n in sizes))
        self._slope = _sides(density, *(np.asarray(np.gradient(np.eye(n), axis=0)) for n in sizes))
        self._low_pass = _sides(density, *(_low_pass(n) for n in sizes))
        # Near an edge the stencil reads zeros, and the density has a boundary layer.
        rows, columns = (max(round(_EDGE * n), 1) for n in sizes)
        self._inside = torch.zeros_like(density)
        self._inside[rows:-rows, columns:-columns] = 1
        self._fits: list[tuple[float, Tensor]] = []  # the last two scores, with their times
        self._fitted, self._previous, self._stale = density, density, True
        self._ringing, self._pull = density.new_zeros(()), density.new_zeros(())
        self._wait = 0
        self.comparisons: list[Comparison] = []
        self._lay_out(self._extent(density).tolist(), density)

    def apply(
        self,
        density: Tensor,
        outflow: Tensor,
        drift: Tensor,
        diffusion: Tensor,
        guide: Tensor | None,
        time: float,
        length: float,
    ) -> list[Tensor]:
        """Add the term, in place, to a (2, n1, n2) and (b_11, b_12 + b_21, b_22) of an interval."""
        positive = density.clamp_min(0)
        self._ringing = torch.maximum(self._ringing * 0.5**length, (positive - density).sum())
        strength = self._strength(positive, diffusion, self._ringing)
        if self._sampled:
            torch.matmul(self._low_pass[0] @ diffusion, self._low_pass[1], out=diffusion)

        slope = _gradient(self._slope, strength)
        if self._stale:
            flux = _gradient(self._difference, strength * density)
            flux.addcmul_(slope, density, value=-1).mul_(self._inside)
            score = self._fit(positive * self._inside, strength, flux, outflow)
            self._fits, self._fitted = [*self._fits[-1:], (time, score)], density
        (then, earlier), (latest, coming) = self._fits[0], self._fits[-1]
        if then < latest:
            ahead = time + length / 2 - latest  # the score belongs at the middle of the interval
            coming = torch.lerp(coming, earlier, -min(ahead / (latest - then), 2.0))

        if guide is not None:
            coming = coming + (guide[0] * coming[0] + guide[1] * coming[1] + guide[2]).to(coming)

        # By how much, in L1, the density will have left the fit after this interval.
        expected = (2 * density - self._previous - self._fitted).abs_().sum()
        self._previous = density
        extent = self._extent(density)
        # An old fit holds the density back, at about the rate lam / variance.
        relaxation = ((strength * positive).sum((1, 2)) / extent[2::3].square()).sum()
        readings = [extent, expected * relaxation.clamp_min(_LEAST_RELAXATION)]
        record = self._histogram.record_at(time) if self._histogram else None
        if self._nudging and record is not None:
            self._wait -= 1
            if self._wait < 0:
                self._pull, statistic = self._nudging(density, strength, record)
                readings.append(statistic)
        drift.add_(slope).addcmul_(strength, coming + self._pull)
        diffusion[::2] += strength
        return readings

    def adapt(self, readings: list[float], time: float, like: Tensor) -> None:
        """Lay the splines out anew if the density has moved or changed its width."""
        extent, expected, statistic = readings[:6], readings[6], readings[7:]
        self._stale = expected > _STALE or not self._sampled or len(self._fits) < 2
        if statistic:
            self.comparisons.append(found := Comparison(time, *statistic))
            self._wait = 0 if found.speed else _QUIET_RECORDS
        moves = (abs(new - old) for new, old in zip(extent, self._laid_out, strict=True))
        slack = [share * width for width in self._laid_out[2::3] for share in (0.8, 0.8, 0.2)]
        if any(move > most for move, most in zip(moves, slack, strict=True)):
            self._lay_out(extent, like)

    def _extent(self, density: Tensor) -> Tensor:
        """Per axis, the ends of the window that holds the mass, and the standard deviation."""
        found = []
        for axis, nodes in enumerate(self._nodes):
            marginal = density.sum(1 - axis).clamp_min_(0)
            marginal /= marginal.sum()
            below = marginal.cumsum(0)
            found += [
                (below < _WINDOW_TAIL).sum() - 1,
                (below < 1 - _WINDOW_TAIL).sum() + 1,
                (marginal @ (nodes - marginal @ nodes).square()).sqrt().clamp_min(0.5),
            ]
        return torch.stack(found)

    def _lay_out(self, extent: list[float], like: Tensor) -> None:
        self._laid_out, widths = extent, extent[2::3]
        windows = [
            (max(low, 0.0), min(high, points - 1.0))
            for points, low, high in zip(like.shape, extent[::3], extent[1::3], strict=True)
        ]
        self._strength = ArtificialDiffusion(
            windows, widths, self._sampled, self._estimated_drift, like
        )
        self._fit = ScoreFit(windows, widths, like)
        self._nudging = Nudging(self._histogram, windows, widths, like) if self._histogram else None


def _sides(like: Tensor, along_x: np.ndarray, along_y: np.ndarray) -> tuple[Tensor, Tensor]:
    """Matrices to multiply a field by, from the left and from the right."""
    return like.new_tensor(along_x), like.new_tensor(along_y.T.copy())


def _gradient(sides: tuple[Tensor, Tensor], fields: Tensor) -> Tensor:
    """The first field differenced along x, and the second along y."""
    return torch.stack([sides[0] @ fields[0], fields[1] @ sides[1]])


def _low_pass(points: int) -> np.ndarray:
    """Removes waves under about five cells, which the grid cannot carry; keeps parabolas."""
    third = np.diff(np.eye(points), 3, axis=0)
    smoother = np.linalg.inv(np.eye(points) + 0.5 * third.T @ third)
    return np.where(np.abs(smoother) > 1e-12, smoother, 0.0)
