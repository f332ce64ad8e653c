"""The uniform grid on which a density is held."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfpk.problem import Interval


@dataclass(frozen=True)
class Grid:
    """Uniform nodes on a box of one or two axes.

    They include the ends of an axis, except on a periodic one. There `bounds` is one period, and
    the nodes are the centres of equal cells that tile it.
    """

    bounds: tuple[Interval, ...]
    points: tuple[int, ...]
    periodic: tuple[int, ...] = ()  # the axes that are
    closed: tuple[tuple[int, int], ...] = ()  # (axis, 0 or 1): where a quantity's range ends

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        return tuple(
            np.linspace(*ends, 2 * n + 1)[1::2] if axis in self.periodic else np.linspace(*ends, n)
            for axis, (ends, n) in enumerate(zip(self.bounds, self.points, strict=True))
        )

    @property
    def spacing(self) -> np.ndarray:
        cells = [n - (axis not in self.periodic) for axis, n in enumerate(self.points)]
        return np.diff(self.bounds)[:, 0] / cells

    @property
    def cell_area(self) -> float:
        return float(self.spacing.prod())

    @property
    def without_tails(self) -> tuple[tuple[int, int], ...]:
        """The closed ends. Where no other end is left to judge, they are taken for tails."""
        return self.closed if len(self.closed) < 2 * (len(self.points) - len(self.periodic)) else ()

    def edges(self, cells: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        """The edges of equal cells that tile the box."""
        return Grid(self.bounds, tuple(count + 1 for count in cells)).axes

    def mesh(self, device: torch.device) -> Tensor:
        """The nodes, (axes, *points) in float64.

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


def pair_block(covariance: np.ndarray, pair: tuple[int, ...]) -> np.ndarray:
    """The (..., 2, 2) part of (..., n, n) covariances."""
    return covariance[..., list(pair), :][..., list(pair)]
