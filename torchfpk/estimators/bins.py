"""Counts and sums in equal bins over the box, at each recorded time."""

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from torchfpk import limits
from torchfpk.grid import Grid
from torchfpk.runtime import distributed


def bin_index(place: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The flat bin of each place (2, paths), given in bins. Outside is one bin more."""
    row, column = place.floor()
    inside = (row >= 0) & (row < shape[0]) & (column >= 0) & (column < shape[1])
    return torch.where(inside, row * shape[1] + column, shape[0] * shape[1]).long()


def add_to_bins(sums: Tensor, index: Tensor, values: Tensor) -> None:
    """Add to sums (1 + fields, bins) a count and the values (fields, paths) of each path."""
    rows = torch.cat([sums.new_ones(1, len(index)), values.to(sums.dtype)])
    sums.scatter_reduce_(1, index.expand_as(rows), rows, "sum")


class Bins:
    """Paths outside the box count towards the global mean, and towards no bin."""

    def __init__(
        self, grid: Grid, shape: tuple[int, ...], records: int, targets: int, device: torch.device
    ) -> None:
        size = (records, 1 + targets, shape[0] * shape[1] + 1)
        limits.require(
            8.0 * np.prod(size, dtype=float),
            limits.TABLE_BYTES,
            "bytes for the bins",
            "Lower estimator.bins, or end the run sooner.",
        )
        self.shape, self.edges = shape, grid.edges(shape)
        self._sums = torch.zeros(size, dtype=torch.float64, device=device)
        self._low = self._sums.new_tensor([[edges[0]] for edges in self.edges])
        self._width = self._sums.new_tensor([[edges[1] - edges[0]] for edges in self.edges])
        self._rows, self._columns = (
            self._sums.new_tensor(_interpolation(edges, nodes))
            for edges, nodes in zip(self.edges, grid.axes, strict=True)
        )

    def add(self, record: int, position: Tensor, targets: Tensor) -> None:
        index = bin_index((position - self._low) / self._width, self.shape)
        add_to_bins(self._sums[record], index, targets)

    def combine_ranks(self) -> None:
        distributed.total(self._sums)

    def counts(self, record: int) -> Tensor:
        """Paths in each bin, (m1, m2)."""
        return self._sums[record, 0, :-1].unflatten(0, self.shape)

    def means(self, record: int) -> Tensor:
        """The mean in each bin, and the mean of all paths in an empty one; (targets, m1, m2)."""
        count, sums = self._sums[record, :1], self._sums[record, 1:]
        overall = sums.sum(1, keepdim=True) / count.sum()
        return torch.where(count > 0, sums / count, overall)[:, :-1].unflatten(1, self.shape)

    def to_grid(self, fields: Tensor) -> Tensor:
        """Interpolate (..., m1, m2) from the bins' centres to the grid's nodes."""
        return self._rows @ fields @ self._columns.T


def _interpolation(edges: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Cubic spline interpolation as a matrix (nodes, bins); level past the outermost centres."""
    centres = (edges[1:] + edges[:-1]) / 2
    if len(centres) == 1:
        return np.ones((len(nodes), 1))
    place = (nodes - centres[0]) / (centres[1] - centres[0])
    level = [(1, np.zeros(len(centres)))]
    spline = make_interp_spline(
        np.arange(len(centres)), np.eye(len(centres)), k=3, bc_type=(level, level)
    )
    return np.asarray(spline(place.clip(0, len(centres) - 1)))
