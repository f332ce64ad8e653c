"""Counts and sums in equal bins over the box, at each recorded time."""

from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchfpk import limits
from torchfpk.grid import Grid
from torchfpk.runtime import backend, distributed
from torchfpk.sampling.histogram import Histogram, inside, table_bytes

_REPAYS = 2048  # paths in a chunk; with fewer, the torch form is a small part of any run


def runs_compiled(position: Tensor) -> bool:
    """Whether an estimator's loops over these positions (records, d, paths) are to be compiled."""
    return backend.compiled("estimator", position.is_cpu, position.shape[2] >= _REPAYS)


class Bins:
    """Paths outside the box count towards the global mean, and towards no bin.

    Escaped paths, whose position is infinite, count towards nothing.
    """

    def __init__(
        self, grid: Grid, shape: tuple[int, ...], records: int, targets: int, device: torch.device
    ) -> None:
        limits.require(
            table_bytes(shape, records, targets),
            limits.TABLE_BYTES,
            "bytes for the bins",
            "Lower estimator.bins, or end the run sooner.",
        )
        self.shape, self.edges, self.periodic = shape, grid.edges(shape), grid.periodic
        self._grid, axes = grid, len(shape)
        like = torch.empty(0, dtype=torch.float64, device=device)
        self._histogram = Histogram(
            grid.bounds, shape, range(axes), records, like, grid.periodic, targets
        )
        self._finite = inside(self._histogram.sums[:, :, 0], axes)
        self._sums = inside(self._finite, axes)

    def add(self, records: slice, position: Tensor, targets: Tensor) -> None:
        """Count positions (records, d, paths), with targets (records, targets, paths)."""
        self._histogram.add(records, position, targets, compiled=runs_compiled(position))

    def combine_ranks(self) -> None:
        distributed.total(self._histogram.sums)

    def counts(self, record: int) -> Tensor:
        """Paths in each bin, of this `shape`."""
        return self._sums[0, record]

    def means(self, record: int) -> Tensor:
        """The mean in each bin, and the mean of all paths in an empty one; (targets, *shape)."""
        sums, finite = self._sums[:, record], self._finite[:, record]
        overall = finite.sum(tuple(range(1, finite.ndim)), keepdim=True)
        return torch.where(sums[0] > 0, sums[1:] / sums[0], overall[1:] / overall[0].clamp_min(1))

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
