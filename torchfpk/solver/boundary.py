"""What lies past the ends of each axis. Lengths are in cells."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchfpk.grid import Grid
from torchfpk.solver.separable import separable

Walls = frozenset[tuple[int, int]]
"""The edges that no path can cross: an axis, and 0 for its low end or 1 for its high end."""


@dataclass(frozen=True)
class Axis:
    """The nodes along one axis. An end absorbs, unless it is a wall or the axis is periodic."""

    points: int
    periodic: bool = False
    walls: tuple[bool, bool] = (False, False)

    @property
    def absorbing(self) -> tuple[bool, bool]:
        return not (self.periodic or self.walls[0]), not (self.periodic or self.walls[1])

    @property
    def ends(self) -> tuple[float, float]:
        """The bounds of the box."""
        return (-0.5, self.points - 0.5) if self.periodic else (0.0, self.points - 1.0)

    def offsets(self, origin: np.ndarray | float) -> np.ndarray:
        """From an origin to each node, the short way round if the axis is periodic."""
        gaps, half = np.arange(self.points) - np.asarray(origin)[..., None], self.points / 2
        return (gaps + half) % self.points - half if self.periodic else gaps

    def differences(self, order: int) -> np.ndarray:
        """Forward differences of an order, as a matrix with a column per node."""
        rows = np.arange(self.points + order * self.periodic) % self.points
        return np.diff(np.eye(self.points)[rows], order, axis=0)


def axes_of(grid: Grid, walls: Walls = frozenset()) -> tuple[Axis, ...]:
    return tuple(
        Axis(points, i in grid.periodic, ((i, 0) in walls, (i, 1) in walls))
        for i, points in enumerate(grid.points)
    )


class AxisMatrices:
    """A matrix per axis, to act on fields (fields, *points)."""

    def __init__(self, matrices: list[np.ndarray], like: Tensor) -> None:
        *first, last = matrices
        self._left = [like.new_tensor(matrix) for matrix in first]
        self._right = like.new_tensor(last.T.copy())
        self._both = separable(first[0].T[None], last.T[None], like, False) if first else None

    def every(self, fields: Tensor) -> Tensor:
        """Each field, acted on along every axis."""
        return self._both(fields) if self._both else fields @ self._right

    def each(self, fields: Tensor) -> Tensor:
        """The i-th of (axes, *points), acted on along the i-th axis."""
        found = fields.new_empty(fields.shape)
        for matrix in self._left:
            found[0].addmm_(matrix, fields[0], beta=0)
        columns = fields.shape[-1]
        found[-1].view(-1, columns).addmm_(fields[-1].view(-1, columns), self._right, beta=0)
        return found
