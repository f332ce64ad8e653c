"""Exact counts of paths in equal cells at several times, and sums of the values that they carry.

Past each end of an axis lies an outer cell, for all that is finite and beyond the bounds. Past that
lies a cell for the paths that have escaped to infinity on that side. NaN counts as minus infinity.
"""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import binning
from torchfpk.problem import Interval
from torchfpk.runtime import backend, distributed

_Array = TypeVar("_Array", np.ndarray, Tensor)


class Histogram:
    """`sums` is (1 + fields, times, groups, *cells) in float64: the counts, then each field."""

    def __init__(
        self,
        bounds: Sequence[Interval] | np.ndarray,
        shape: Sequence[int],
        columns: Sequence[int],
        times: int,
        like: Tensor,
        periodic: Sequence[int] = (),
        fields: int = 0,
        groups: int = 1,
    ) -> None:
        """`columns` says which of the states that `add` is given lie along the axes.

        `bounds` is (axes, 2), or (times, axes, 2) for cells that move. A path's cell is found in
        the precision of `like`. The `periodic` axes wrap round, so their outer cells stay empty.
        """
        self._axes = [(columns[i], cells, i in periodic) for i, cells in enumerate(shape)]
        low, high = np.broadcast_to(bounds, (times, len(shape), 2)).transpose(2, 0, 1)
        frames = np.stack([low, np.divide(shape, high - low)], axis=-1)
        self._frames = like.new_tensor(frames).contiguous()
        size = (1 + fields, times, groups, *(cells + 4 for cells in shape))
        self.sums = like.new_zeros(size, dtype=torch.float64)

    def add(
        self,
        times: Sequence[int] | slice,
        found: Tensor,
        *values: Tensor,
        groups: Tensor | None = None,
        compiled: bool | None = None,
    ) -> None:
        """Count paths (times, states, paths) at some distinct times.

        The `values` are (times, some fields, paths), and hold all the fields between them.
        `groups` is the group of each path. `compiled` is for a caller that has chosen the form.
        """
        rows = np.arange(len(self._frames))[times]
        if compiled is None:
            compiled = backend.compiled("histogram", found.is_cpu, True)
        if compiled:
            return binning.add(self.sums, self._frames, self._axes, rows, found, values, groups)
        index = torch.tensor(rows[:, None] * self.sums.shape[2], device=found.device)
        index = index if groups is None else index + groups
        frames = self._frames[rows, ..., None]
        for axis, (column, cells, periodic) in enumerate(self._axes):
            position, (low, scale) = found[:, column].to(frames.dtype), frames[:, axis].unbind(1)
            cell = (position - low).mul_(scale).floor_()
            if periodic:
                cell.remainder_(cells)
            cell.clamp_(-1, cells).masked_fill_(position.isposinf(), cells + 1)
            cell.masked_fill_(position.isneginf(), -2).nan_to_num_(-2)
            index = cell.add_(2).long().add_(index, alpha=cells + 4)
        ones = self.sums.new_ones(()).expand(index.numel())
        fields = [field.double().flatten() for block in values for field in block.unbind(1)]
        for sums, field in zip(self.sums.flatten(1), [ones, *fields], strict=True):
            sums.scatter_reduce_(0, index.flatten(), field, "sum")

    def finish(self) -> np.ndarray:
        """The counts of all ranks, (times, *cells), with the escapes in the outer cells."""
        counts = distributed.total(self.sums[0, :, 0].long())
        return merge_ends(counts, len(self._axes)).cpu().numpy()


def table_bytes(shape: Sequence[int], times: int, fields: int = 0, groups: int = 1) -> float:
    """The size of a histogram's sums."""
    return 8.0 * (1 + fields) * times * groups * math.prod(cells + 4 for cells in shape)


def inside(sums: _Array, axes: int) -> _Array:
    """Sums without the first and the last cell of the last `axes` axes."""
    return sums[..., 1:-1] if axes == 1 else sums[..., 1:-1, 1:-1]


def merge_ends(sums: Tensor, axes: int) -> Tensor:
    """As `inside`, once those cells have been added to their neighbours, in place."""
    for axis in range(-axes, 0):
        along = sums.movedim(axis, 0)
        along[1] += along[0]
        along[-2] += along[-1]
    return inside(sums, axes)
