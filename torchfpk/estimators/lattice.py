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
        fields = values.unflatten(1, (len(self._knots),) * len(offsets))
        for axis, offset in enumerate(offsets):
            if axis in self._periodic:
                held = (offset + 1) % 2 - 1
            else:
                offset = offset.clip(-50, 50)
                held = offset / (1 + offset**8) ** 0.125
            weights = torch.from_numpy(self._spline(held)).to(fields)
            fields = fields.movedim(1, -1) @ weights.T
        return fields
