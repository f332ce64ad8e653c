"""What lies past the ends of each axis. Lengths are in cells."""

from dataclasses import dataclass

import numpy as np

from torchfpk.grid import Grid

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
