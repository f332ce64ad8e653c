"""Tensor-product B-splines over the part of the grid that holds the mass. Lengths are in cells."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy.interpolate import BSpline
from scipy.linalg.lapack import dpbsv, dpotrf, dsygst
from torch import Tensor

from torchfpk.solver.boundary import Axis
from torchfpk.solver.separable import Map, separable

Orders = tuple[tuple[int, ...], ...]
"""For each of several fields, how many times a spline is differentiated along each axis."""

_SMALLEST_GAP = 2.5  # between knots, so that the nodes see every piece


def gradient_orders(axes: int) -> Orders:
    return ((1,),) if axes == 1 else ((1, 0), (0, 1))


def on_host(*tensors: Tensor) -> list[np.ndarray]:
    """The tensors, flattened, for a single wait on their device."""
    if tensors[0].is_cpu:
        return [tensor.numpy().ravel() for tensor in tensors]
    joined = torch.cat([tensor.flatten() for tensor in tensors]).cpu().numpy()
    return np.split(joined, np.cumsum([tensor.numel() for tensor in tensors[:-1]]))


class Pattern:
    """Which of a number of splines overlap: the pairs `first` and `second`."""

    def __init__(self, count: int, degree: int, periodic: bool) -> None:
        # Round a circle the splines are numbered from both sides, so that neighbours stay close.
        index, self._axis, self.count = np.arange(count), Axis(count, periodic), count
        numbers = np.minimum(2 * index, 2 * (count - index) - 1) if periodic else index
        self.numbering = np.eye(count)[numbers]
        overlap = self.numbering.T @ (np.abs(self._axis.offsets(index)) <= degree) @ self.numbering
        self.first, self.second = np.nonzero(np.triu(overlap))

    def roughness(self, order: int) -> np.ndarray:
        """The sum of the squared differences of the coefficients, as a packed quadratic form."""
        differences = self._axis.differences(order) @ self.numbering
        return (differences.T @ differences)[self.first, self.second]


_pattern = lru_cache(maxsize=64)(Pattern)


class Basis:
    """Uniform splines on a window: continued as parabolas outside it, or periodic."""

    def __init__(
        self, window: tuple[float, float], pieces: int, degree: int, periodic: bool = False
    ) -> None:
        low, high = self._window = window
        pieces = max(1, min(pieces, int((high - low) / _SMALLEST_GAP)))
        self.count, self.degree = pieces + degree * (not periodic), degree
        self.gap = (high - low) / pieces
        self.pattern = pattern = _pattern(self.count, degree, periodic)
        knots = low + self.gap * np.arange(-degree, pieces + degree + 1)
        columns = pattern.numbering[np.arange(pieces + degree) % self.count]
        self._spline = BSpline.construct_fast(knots, columns, degree)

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
    """Sums over a lattice of points, in float64. A function is its coefficients, flattened.

    Only neighbouring splines overlap, so only their products are formed, as a packed matrix. Its
    equations are banded and small, and are solved on the host.
    """

    def __init__(self, bases: Sequence[Basis], points: Sequence[np.ndarray], like: Tensor) -> None:
        self.bases, self._shape = bases, [len(along) for along in points]
        self._tables = [b.derivatives(along) for b, along in zip(bases, points, strict=True)]
        self._patterns = [basis.pattern for basis in bases]
        if len(bases) == 1:  # a single row, across which every function is constant
            self._tables.insert(0, np.ones((1, 1, 1)))
            self._patterns.insert(0, _pattern(1, 0, False))
        self._counts = [table.shape[2] for table in self._tables]
        self.size = self._counts[0] * self._counts[1]
        self._like = like.new_empty(0, dtype=torch.float64)
        self._made: dict[tuple[Orders, bool], Map] = {}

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

    def solve(self, packed: np.ndarray, right: np.ndarray, ridge: float = 0.0) -> np.ndarray:
        """Solve with a packed matrix plus `ridge`. NaN unless that is positive definite."""
        _, solved, failed = dpbsv(self._band(packed, ridge).T, right, lower=True, overwrite_ab=True)
        return solved + np.nan if failed else solved

    def traces(self, packed: np.ndarray, other: np.ndarray, ridge: float) -> tuple[float, float]:
        """Those of (packed + ridge)^-1 other and of its square, or NaN likewise."""
        factor, failed = dpotrf(_lower(self._band(packed, ridge)), lower=True, overwrite_a=True)
        similar = dsygst(_lower(self._band(other, 0.0)), factor, lower=True, overwrite_a=True)[0]
        squares = 2 * np.square(similar).sum() - np.square(similar.diagonal()).sum()
        return (np.nan, np.nan) if failed else (similar.trace(), squares)

    def _band(self, packed: np.ndarray, ridge: float) -> np.ndarray:
        """Each column of the matrix from its diagonal down, (size, width)."""
        width, places, sources = _storage(*self._patterns)
        band = np.zeros((self.size, width))
        band.ravel()[places] = packed.take(sources)
        # Weights can span many decades; keep round-off from winning.
        band[:, 0] = band[:, 0] * (1 + 1e-12) + ridge
        return band

    def _contract(self, fields: Tensor, orders: Orders, products: bool) -> Tensor:
        if (orders, products) not in self._made:
            x, y = self._factors(orders)
            if products:
                x, y = (
                    t.take(p.first, 2) * t.take(p.second, 2)
                    for t, p in zip((x, y), self._patterns, strict=True)
                )
            self._made[orders, products] = separable(x, y, self._like, True)
        return self._made[orders, products](fields.reshape(len(orders), -1, self._shape[-1]))

    def _factors(self, orders: Orders) -> list[np.ndarray]:
        """Per axis, (fields, points, splines)."""
        along = np.array([(0, *order)[-2:] for order in orders]).T
        return [table[order] for table, order in zip(self._tables, along, strict=True)]

    @cached_property
    def _gradient(self) -> Map:
        x, y = (table.swapaxes(1, 2) for table in self._factors(gradient_orders(len(self.bases))))
        return separable(x, y, self._like, False)


@lru_cache(maxsize=4)
def _storage(x: Pattern, y: Pattern) -> tuple[int, np.ndarray, np.ndarray]:
    """The lower triangle: the width of its band, and its places in LAPACK's storage and packed."""
    later, earlier = x.second[:, None] * y.count, x.first[:, None] * y.count
    rows = np.array([later + y.second, later + y.first])
    columns = np.array([earlier + y.first, earlier + y.second])
    lower = rows >= columns
    width = int((rows - columns).max()) + 1
    return width, (columns * (width - 1) + rows)[lower], np.flatnonzero(lower) % rows[0].size


def _lower(band: np.ndarray) -> np.ndarray:
    """The lower triangle of a banded matrix, in Fortran's order."""
    size, width = band.shape
    skewed = np.zeros((size, size + 1))
    skewed[:, :width] = band
    return skewed.ravel()[: size * size].reshape(size, size).T
