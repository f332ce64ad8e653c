"""A smooth fit to the score, grad(log p), by tensor-product cubic B-splines.

phi minimises the integral of  sum_i w_i (d_i log p - d_i phi)^2  with weights w_i = lam_i p. Since
w_i d_i log p = lam_i d_i p, that is linear least squares with no logarithm in it. A penalty on third
differences carries phi on as a quadratic where there is no mass, and leaves a Gaussian exact.
Lengths are in cells.
"""

import os

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

_BAND = 4  # a cubic B-spline overlaps itself and three neighbours on each side
_PENALTY = float(os.environ.get("PEN", 1e-6))


class _Axis:
    """`count` uniform splines over a window of the nodes, continued as parabolas outside it."""

    def __init__(self, points: int, low: float, high: float, count: int, like: Tensor) -> None:
        self.count, self.gap = count, (high - low) / (count - 3)
        spline = BSpline(low + self.gap * np.arange(-3, count + 1), np.eye(count), 3)
        nodes = np.arange(points, dtype=float)
        nearest = nodes.clip(low, high)
        beyond = (nodes - nearest)[:, None]
        value, slope, bend = (spline(nearest, nu) for nu in range(3))
        self.value = like.new_tensor(value + beyond * (slope + beyond * bend / 2))
        self.slope = like.new_tensor(slope + beyond * bend)
        first, second = np.nonzero(np.triu(np.tri(count, k=_BAND - 1)))
        self.first, self.second = (torch.tensor(i, device=like.device) for i in (first, second))
        self.values = self.value[:, self.first] * self.value[:, self.second]
        self.slopes = self.slope[:, self.first] * self.slope[:, self.second]
        differences = (np.diff(np.eye(count), n, axis=0) for n in range(4))
        self.roughness = [like.new_tensor(d.T @ d) for d in differences]


class ScoreFit:
    """The fit for one choice of splines: per axis a window (low, high) and a count."""

    def __init__(self, like: Tensor, layout: list[tuple[float, float, int]]) -> None:
        like = like.double()
        self._x, self._y = x, y = [
            _Axis(points, *axis, like) for points, axis in zip(like.shape, layout, strict=True)
        ]
        self._penalty = sum(
            weight * torch.kron(x.roughness[n], y.roughness[3 - n])
            for n, weight in enumerate((1, 3, 3, 1))
        ) + 1e-6 * torch.eye(x.count * y.count, dtype=like.dtype, device=like.device)
        # Where each product of overlapping splines goes in the normal matrix: four places.
        size = x.count * y.count
        self._places = torch.stack(
            [
                ((a[:, None] * y.count + b) * size + c[:, None] * y.count + d).flatten()
                for a, c in ((x.first, x.second), (x.second, x.first))
                for b, d in ((y.first, y.second), (y.second, y.first))
            ]
        ).flatten()
        self._gram = like.new_zeros(size, size)

    def __call__(self, weights: Tensor, weighted_score: Tensor) -> Tensor:
        """grad(phi), (2, n1, n2), from w_i and w_i d_i log p of the same shape."""
        x, y = self._x, self._y
        weights, target = weights.double(), weighted_score.double()
        band = x.slopes.T @ weights[0] @ y.values + x.values.T @ weights[1] @ y.slopes
        self._gram.view(-1).scatter_(0, self._places, band.flatten().repeat(4))
        strength = _PENALTY * (weights[0].sum() / x.gap**2 + weights[1].sum() / y.gap**2)
        normal = torch.addcmul(self._gram, self._penalty, strength)
        right = x.slope.T @ target[0] @ y.value + x.value.T @ target[1] @ y.slope
        factor = torch.linalg.cholesky_ex(normal.T).L
        halfway = torch.linalg.solve_triangular(factor, right.reshape(-1, 1), upper=False)
        phi = torch.linalg.solve_triangular(factor.T, halfway, upper=True).view(x.count, y.count)
        score = torch.stack([x.slope @ phi @ y.value.T, x.value @ phi @ y.slope.T])
        return score.to(weighted_score.dtype)
