"""A smoother is asked for its values on a lattice, whatever the grid, and they are interpolated.

The lattice spans -1 to 1 on each axis, which is a little more than the range of the paths. Beyond
it the values level off, so they are bounded where the paths never go.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

MARGIN = 1.2  # the lattice's span over the range of the paths


class Lattice:
    """`side` points per axis. A periodic axis spans one period."""

    def __init__(self, side: int, periodic: Sequence[int]) -> None:
        self._knots, self._periodic = np.linspace(-1, 1, side), periodic
        self._spline = CubicSpline(self._knots, np.eye(side))

    def points(self, middle: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """(points, d), from `middle - reach` to `middle + reach`. Backwards, it is its image."""
        mesh = np.meshgrid(*(middle + reach * self._knots[:, None]).T, indexing="ij")
        return np.reshape(mesh, (len(mesh), -1)).T

    def interpolate(self, values: Tensor, offsets: Sequence[np.ndarray]) -> Tensor:
        """From (fields, points) to (fields, *nodes), given the nodes' places along each axis."""
        return at_nodes(values, self.weights(offsets, values))

    def weights(self, offsets: Sequence[np.ndarray], like: Tensor) -> list[Tensor]:
        """Per axis, from the nodes' places (..., nodes) to their weights (..., nodes, side)."""
        held = [
            (offset + 1) % 2 - 1 if axis in self._periodic else _levelled(offset.clip(-50, 50))
            for axis, offset in enumerate(offsets)
        ]
        return [torch.from_numpy(self._spline(places)).to(like) for places in held]


def at_nodes(values: Tensor, weights: Sequence[Tensor]) -> Tensor:
    """From (fields, points) to (fields, *nodes), with weights (nodes, side) for each axis."""
    *first, last = weights
    if not first:
        return values @ last.T
    return first[0] @ values.unflatten(1, (last.shape[1], -1)) @ last.T


def _levelled(offset: np.ndarray) -> np.ndarray:
    return offset / (1 + np.square(np.square(np.square(offset)))) ** 0.125
