"""Tensor-product B-splines over the part of the grid that holds the mass. Lengths are in cells."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

Orders = tuple[int, int]
"""How many times a spline is differentiated along each axis."""

_SMALLEST_GAP = 2.5  # between knots, so that the nodes see every piece


class Axis:
    """Up to `count` uniform splines on a window, continued as parabolas outside it."""

    def __init__(self, window: tuple[float, float], count: int, degree: int) -> None:
        low, high = self._window = window
        pieces = max(1, min(count - degree, int((high - low) / _SMALLEST_GAP)))
        self.count, self.degree, self.gap = pieces + degree, degree, (high - low) / pieces
        knots = low + self.gap * np.arange(-degree, self.count + 1)
        self._spline = BSpline(knots, np.eye(self.count), degree)
        self.first, self.second = np.nonzero(np.triu(np.tri(self.count, k=degree)))

    def derivatives(self, points: np.ndarray) -> np.ndarray:
        """Every derivative of every spline, (degree + 1, points, count)."""
        nearest = points.clip(*self._window)
        beyond = (points - nearest)[:, None]
        table = np.array([self._spline(nearest, order) for order in range(self.degree + 1)])
        table[0] += beyond * (table[1] + beyond * table[2] / 2)
        table[1] += beyond * table[2]
        table[3:] *= beyond == 0
        return table


class Splines:
    """Sums over a lattice of points, in float64. A function is its coefficients, flattened."""

    def __init__(self, axes: Sequence[Axis], points: Sequence[np.ndarray], like: Tensor) -> None:
        self.axes = axes
        self.size = axes[0].count * axes[1].count
        tables = [axis.derivatives(along) for axis, along in zip(axes, points, strict=True)]
        self._x, self._y = (like.new_tensor(table, dtype=torch.float64) for table in tables)
        # Only neighbouring splines overlap, so only their products are formed.
        self._xx, self._yy = (
            self._x.new_tensor(table[..., axis.first] * table[..., axis.second])
            for axis, table in zip(axes, tables, strict=True)
        )

    def project(self, field: Tensor, orders: Orders = (0, 0)) -> Tensor:
        """The sum of a field times that derivative of each spline, (size, 1)."""
        return (self._x[orders[0]].T @ field @ self._y[orders[1]]).view(-1, 1)

    def overlaps(self, weights: Tensor, orders: Orders = (0, 0)) -> Tensor:
        """The weighted sums of products of that derivative, packed; add them, then `unpack`."""
        return self._xx[orders[0]].T @ weights @ self._yy[orders[1]]

    def unpack(self, overlaps: Tensor) -> Tensor:
        """The symmetric matrix (size, size)."""
        places, sources = self._packing
        square = overlaps.new_zeros(self.size**2)
        return square.index_copy_(0, places, overlaps.take(sources)).view(self.size, self.size)

    def gradient(self, coefficients: Tensor) -> Tensor:
        """The gradient of a function, (2, n1, n2)."""
        table = coefficients.view(self.axes[0].count, -1)
        return torch.stack([self._x[1] @ table @ self._y[0].T, self._x[0] @ table @ self._y[1].T])

    @cached_property
    def _packing(self) -> tuple[Tensor, Tensor]:
        x, y = self.axes
        places = [
            (a[:, None] * y.count + b) * self.size + c[:, None] * y.count + d
            for a, c in ((x.first, x.second), (x.second, x.first))
            for b, d in ((y.first, y.second), (y.second, y.first))
        ]
        sources = np.full(self.size**2, -1)
        sources[np.reshape(places, (4, -1))] = np.arange(places[0].size)
        filled = np.flatnonzero(sources >= 0)
        device = self._x.device
        return torch.tensor(filled, device=device), torch.tensor(sources[filled], device=device)


def cholesky_solve(factor: Tensor, right: Tensor) -> Tensor:
    """Solve with a lower Cholesky factor. torch's own checks its result, which waits for a GPU."""
    halfway = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.T, halfway, upper=True)
