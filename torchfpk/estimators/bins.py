"""Counts and sums in equal bins over the box, at each recorded time."""

import math
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchfpk import limits
from torchfpk.estimators import compiled
from torchfpk.grid import Grid
from torchfpk.runtime import distributed


def _bin_index(place: Tensor, shape: tuple[int, ...], periodic: tuple[int, ...] = ()) -> Tensor:
    """The flat bin of each place (d, ...), given in bins. Outside, or not finite, is one more."""
    index, inside = torch.zeros_like(place[0]), torch.ones_like(place[0], dtype=torch.bool)
    for axis, (whole, size) in enumerate(zip(place.floor(), shape, strict=True)):
        along = whole % size if axis in periodic else whole
        inside &= (along >= 0) & (along < size)
        index = index * size + along
    return torch.where(inside, index, math.prod(shape)).long()


def add_to_bins(sums: Tensor, index: Tensor, position: Tensor, values: Tensor) -> None:
    """Add a count and the values of each path with a finite position to its bin.

    The shapes are (records, 1 + fields, bins), (records, paths), and (records, d or fields, paths).
    """
    rows = torch.cat([sums.new_ones(len(index), 1, index.shape[1]), values.to(sums.dtype)], dim=1)
    rows = rows.where(position.isfinite().all(1, keepdim=True), 0.0)
    sums.scatter_reduce_(2, index[:, None].expand_as(rows), rows, "sum")


class Bins:
    """Paths outside the box count towards the global mean, and towards no bin.

    Escaped paths, whose position is infinite, count towards nothing.
    """

    def __init__(
        self, grid: Grid, shape: tuple[int, ...], records: int, targets: int, device: torch.device
    ) -> None:
        size = (records, 1 + targets, math.prod(shape) + 1)
        limits.require(
            8.0 * np.prod(size, dtype=float),
            limits.TABLE_BYTES,
            "bytes for the bins",
            "Lower estimator.bins, or end the run sooner.",
        )
        self.shape, self.edges, self.periodic = shape, grid.edges(shape), grid.periodic
        self._sums = torch.zeros(size, dtype=torch.float64, device=device)
        self._grid = grid
        self._axes = self._sums.new_tensor(
            [
                [low, size / (high - low), size, axis in grid.periodic]
                for axis, ((low, high), size) in enumerate(zip(grid.bounds, shape, strict=True))
            ]
        )

    def add(self, records: slice, position: Tensor, targets: Tensor) -> None:
        """Count positions (records, d, paths), with targets (records, targets, paths)."""
        sums = self._sums[records]
        if compiled.chosen(position):
            values = position.contiguous(), targets.contiguous()
            compiled.add_to_bins(sums, self._axes, *values, np.empty(position.shape[2], np.int32))
            return
        place = (position - self._axes[:, :1]) * self._axes[:, 1:2]
        index = _bin_index(place.transpose(0, 1), self.shape, self.periodic)
        add_to_bins(sums, index, position, targets)

    def combine_ranks(self) -> None:
        distributed.total(self._sums)

    def counts(self, record: int) -> Tensor:
        """Paths in each bin, of this `shape`."""
        return self._sums[record, 0, :-1].unflatten(0, self.shape)

    def means(self, record: int) -> Tensor:
        """The mean in each bin, and the mean of all paths in an empty one; (targets, *shape)."""
        count, sums = self._sums[record, :1], self._sums[record, 1:]
        overall = sums.sum(1, keepdim=True) / count.sum().clamp_min(1)
        return torch.where(count > 0, sums / count, overall)[:, :-1].unflatten(1, self.shape)

    def to_grid(self, fields: Tensor) -> Tensor:
        """Interpolate (..., *shape) from the bins' centres to the grid's nodes."""
        *rows, columns = self._interpolations
        return (rows[0] @ fields if rows else fields) @ columns.T

    @cached_property
    def _interpolations(self) -> list[Tensor]:
        return [
            self._sums.new_tensor(_interpolation(edges, nodes, axis in self.periodic))
            for axis, (edges, nodes) in enumerate(zip(self.edges, self._grid.axes, strict=True))
        ]


def _interpolation(edges: np.ndarray, nodes: np.ndarray, periodic: bool) -> np.ndarray:
    """Cubic spline interpolation as a matrix (nodes, bins); level past the outermost centres."""
    count = len(edges) - 1
    if count == 1:
        return np.ones((len(nodes), 1))
    place = (nodes - edges[0]) / (edges[1] - edges[0]) - 0.5
    if periodic:
        values = np.eye(count)[np.arange(count + 1) % count]
        return np.asarray(CubicSpline(np.arange(count + 1), values, bc_type="periodic")(place))
    spline = CubicSpline(np.arange(count), np.eye(count), bc_type="clamped")
    return np.asarray(spline(place.clip(0, count - 1)))
