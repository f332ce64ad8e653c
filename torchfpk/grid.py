"""The uniform grid on which a density is held."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfpk.problem import Interval


@dataclass(frozen=True)
class Grid:
    """Uniform nodes on a box, end points included."""

    bounds: tuple[Interval, Interval]
    points: tuple[int, int]

    @property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linspace(*self.bounds[0], self.points[0]), np.linspace(
            *self.bounds[1], self.points[1]
        )

    @property
    def spacing(self) -> np.ndarray:
        return np.diff(self.bounds)[:, 0] / (np.array(self.points) - 1)

    @property
    def cell_area(self) -> float:
        return float(self.spacing.prod())

    def edges(self, cells: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """The edges of equal cells that tile the box."""
        return Grid(self.bounds, (cells[0] + 1, cells[1] + 1)).axes

    def mesh(self, device: torch.device) -> Tensor:
        """The nodes, (2, n1, n2) in float64.

        Those on the edge are moved inwards by a hair, so that y log(y) works on a box from 0.
        """
        axes = self.axes
        for axis, step in zip(axes, self.spacing, strict=True):
            axis[[0, -1]] += np.array([1e-9, -1e-9]) * step
        return torch.tensor(np.array(np.meshgrid(*axes, indexing="ij")), device=device)

    def narrowest(self, covariance: np.ndarray) -> np.ndarray:
        """The smallest standard deviation in any direction, in cells, of (..., 2, 2) matrices."""
        in_cells = covariance / np.outer(self.spacing, self.spacing)
        return np.sqrt(np.linalg.eigvalsh(in_cells)[..., 0].clip(0))


def pair_block(covariance: np.ndarray, pair: tuple[int, int]) -> np.ndarray:
    """The (..., 2, 2) part of (..., n, n) covariances."""
    return covariance[..., list(pair), :][..., list(pair)]
