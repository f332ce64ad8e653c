"""Exact counts of paths in equal cells, at several times."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfpk.problem import Interval
from torchfpk.runtime import backend, distributed
from torchfpk.runtime.jit import Kernel
from torchfpk.runtime.threads import spread

_WORTH_COMPILING = 2**19  # positions at once


@Kernel
def _count(counts: Any, times: Any, found: Any, columns: Any, cells: Any) -> None:
    """`cells` has a row per axis: its lower end, 1 / the width of a cell, and their number."""
    for row in range(len(times)):
        for path in range(found.shape[2]):
            index = 0
            for axis in range(len(columns)):
                place = (found[row, columns[axis], path] - cells[axis, 0]) * cells[axis, 1] + 1
                index = index * int(cells[axis, 2]) + int(min(max(place, 0), cells[axis, 2] - 1))
            counts[times[row], index] += 1


class Histogram:
    """Each axis has one more cell at either end, for all that lies beyond the bounds."""

    def __init__(
        self,
        bounds: Sequence[Interval],
        shape: Sequence[int],
        columns: Sequence[int],
        times: int,
        like: Tensor,
    ) -> None:
        """`columns` says which of the states that `add` is given lie along the axes."""
        self._shape, self._columns = [cells + 2 for cells in shape], np.array(columns)
        width = np.diff(bounds)[:, 0] / shape
        cells = [np.array(bounds)[:, 0], 1 / width, np.array(self._shape)]
        self._cells = like.new_tensor(np.stack(cells, axis=1))
        self._counts = like.new_zeros(times, math.prod(self._shape), dtype=torch.int64)

    def add(self, times: Sequence[int], found: Tensor) -> None:
        """Count paths (times, states, paths) at some distinct times. None may be NaN."""
        rows, found = np.array(times), found.contiguous()
        fixed, on_host = (self._columns, self._cells), found.device.type == "cpu"
        repays = on_host and (
            found.numel() > _WORTH_COMPILING
            or _count.is_compiled(self._counts, rows, found, *fixed)
        )
        if backend.compiled("histogram", on_host, repays):

            def count(part: range) -> None:
                own = slice(part.start, part.stop)
                _count(self._counts, rows[own], found[own], *fixed)

            return spread(count, len(rows), least=8)
        low, scale, size = self._cells.T[:, :, None]
        for time, states in zip(times, found, strict=True):
            cells = (
                (states[self._columns] - low).mul_(scale).add_(1).clamp_(0 * size, size - 1).long()
            )
            index = cells[0] if len(cells) == 1 else cells[1].add_(cells[0], alpha=self._shape[1])
            self._counts[time].index_add_(0, index, torch.ones_like(index))

    def finish(self) -> np.ndarray:
        """The counts of all ranks, (times, *cells)."""
        return distributed.total(self._counts).cpu().numpy().reshape(-1, *self._shape)


def inside(counts: np.ndarray, axes: int) -> np.ndarray:
    """Counts without the cells beyond the bounds of the last `axes` axes."""
    return counts[..., 1:-1] if axes == 1 else counts[..., 1:-1, 1:-1]
