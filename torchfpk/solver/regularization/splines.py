"""Tensor-product B-splines over the part of the grid that holds the mass. Lengths are in cells."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import BSpline
from scipy.linalg.lapack import dpbsv
from torch import Tensor

from torchfpk.solver.boundary import Axis
from torchfpk.solver.separable import separable

Orders = tuple[tuple[int, ...], ...]
"""For each of several fields, how many times a spline is differentiated along each axis."""

_SMALLEST_GAP = 2.5  # between knots, so that the nodes see every piece


def gradient_orders(axes: int) -> Orders:
    return ((1,),) if axes == 1 else ((1, 0), (0, 1))


class Basis:
    """Uniform splines on a window: continued as parabolas outside it, or periodic."""

    def __init__(
        self, window: tuple[float, float], pieces: int, degree: int, periodic: bool = False
    ) -> None:
        low, high = self._window = window
        pieces = max(1, min(pieces, int((high - low) / _SMALLEST_GAP)))
        self.count, self.degree = pieces + degree * (not periodic), degree
        self.gap, self._periodic = (high - low) / pieces, periodic
        # Round a circle the splines are numbered from both sides, so that neighbours stay close.
        index = np.arange(self.count)
        numbers = np.minimum(2 * index, 2 * (self.count - index) - 1) if periodic else index
        self._numbering = np.eye(self.count)[numbers]
        knots = low + self.gap * np.arange(-degree, pieces + degree + 1)
        columns = self._numbering[np.arange(pieces + degree) % self.count]
        self._spline = BSpline(knots, columns, degree)
        apart = np.abs(Axis(self.count, periodic).offsets(index))
        overlap = self._numbering.T @ (apart <= degree) @ self._numbering
        self.first, self.second = np.nonzero(np.triu(overlap))

    def derivatives(self, points: np.ndarray) -> np.ndarray:
        """Every derivative of every spline, (degree + 1, points, count)."""
        nearest = points.clip(*self._window)
        beyond = (points - nearest)[:, None]
        table = np.array([self._spline(nearest, order) for order in range(self.degree + 1)])
        table[0] += beyond * (table[1] + beyond * table[2] / 2)
        table[1] += beyond * table[2]
        table[3:] *= beyond == 0
        return table

    def roughness(self, order: int) -> np.ndarray:
        """The sum of the squared differences of the coefficients, as a packed quadratic form."""
        differences = Axis(self.count, self._periodic).differences(order) @ self._numbering
        return (differences.T @ differences)[self.first, self.second]


class Splines:
    """Sums over a lattice of points, in float64. A function is its coefficients, flattened.

    Only neighbouring splines overlap, so only their products are formed, as a packed matrix. Its
    equations are banded and small, and are solved on the host.
    """

    def __init__(self, bases: Sequence[Basis], points: Sequence[np.ndarray], like: Tensor) -> None:
        self.bases, self._shape = bases, [len(along) for along in points]
        self._tables = [b.derivatives(along) for b, along in zip(bases, points, strict=True)]
        self._pairs = [(basis.first, basis.second) for basis in bases]
        if len(bases) == 1:  # a single row, across which every function is constant
            self._tables.insert(0, np.ones((1, 1, 1)))
            self._pairs.insert(0, (np.zeros(1, int), np.zeros(1, int)))
        self._counts = [table.shape[2] for table in self._tables]
        self.size = self._counts[0] * self._counts[1]
        self._like = like.new_empty(0, dtype=torch.float64)
        self._made: dict[tuple[Orders, bool], Callable[[Tensor], Tensor]] = {}

    def project(self, fields: Tensor, orders: Orders) -> Tensor:
        """The sum over the fields of each times that derivative of each spline, (size,)."""
        return self._contract(fields, orders, False).view(-1)

    def overlaps(self, weights: Tensor, orders: Orders) -> Tensor:
        """The sum over the weights of each times the products of that derivative, packed."""
        return self._contract(weights, orders, True)

    def gradient(self, coefficients: np.ndarray) -> Tensor:
        """The gradient of a function, (axes, *points)."""
        table = self._like.new_tensor(coefficients.reshape(self._counts))
        return self._gradient(table.expand(len(self.bases), -1, -1)).view(-1, *self._shape)

    def unpack(self, packed: Tensor) -> np.ndarray:
        """The symmetric matrix (size, size)."""
        rows, columns, sources = self._entries
        square = np.zeros((self.size, self.size))
        square[rows, columns] = square[columns, rows] = packed.cpu().numpy().take(sources)
        return square

    def solve(self, packed: Tensor, right: np.ndarray, ridge: float = 0.0) -> np.ndarray:
        """Solve with a packed matrix plus `ridge`. NaN unless that is positive definite."""
        width, places = self._band
        band = np.zeros((self.size, width))
        band.ravel()[places] = packed.cpu().numpy().take(self._entries[2])
        # Weights can span many decades; keep round-off from winning.
        band[:, 0] = band[:, 0] * (1 + 1e-12) + ridge
        _, solved, failed = dpbsv(band.T, right, lower=True, overwrite_ab=True)
        return solved + np.nan if failed else solved

    def _contract(self, fields: Tensor, orders: Orders, products: bool) -> Tensor:
        if (orders, products) not in self._made:
            x, y = self._factors(orders)
            if products:
                x, y = (
                    t.take(i, 2) * t.take(j, 2)
                    for t, (i, j) in zip((x, y), self._pairs, strict=True)
                )
            self._made[orders, products] = separable(x, y, self._like, True)
        return self._made[orders, products](fields.reshape(len(orders), -1, self._shape[-1]))

    def _factors(self, orders: Orders) -> list[np.ndarray]:
        """Per axis, (fields, points, splines)."""
        along = np.array([(0, *order)[-2:] for order in orders]).T
        return [table[order] for table, order in zip(self._tables, along, strict=True)]

    @cached_property
    def _gradient(self) -> Callable[[Tensor], Tensor]:
        x, y = (table.swapaxes(1, 2) for table in self._factors(gradient_orders(len(self.bases))))
        return separable(x, y, self._like, False)

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lower triangle: rows, columns, and the places in a packed matrix."""
        (a, c), (b, d) = self._pairs
        later, earlier = c[:, None] * self._counts[1], a[:, None] * self._counts[1]
        rows, columns = np.array([later + d, later + b]), np.array([earlier + b, earlier + d])
        sources = np.broadcast_to(np.arange(rows[0].size).reshape(rows[0].shape), rows.shape)
        lower = rows >= columns
        return rows[lower], columns[lower], sources[lower]

    @cached_property
    def _band(self) -> tuple[int, np.ndarray]:
        """LAPACK's storage of the lower triangle: its width, and the place of each entry."""
        rows, columns, _ = self._entries
        width = int((rows - columns).max()) + 1
        return width, columns * width + rows - columns
