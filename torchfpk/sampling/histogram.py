"""Exact counts of paths in equal cells, at several times."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import simd
from torchfpk.compiled.simd import LANES
from torchfpk.problem import Interval
from torchfpk.runtime import backend, distributed
from torchfpk.runtime.threads import spread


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
        self._shape, self._columns = [cells + 2 for cells in shape], np.array(columns, np.int64)
        width = np.diff(bounds)[:, 0] / shape
        cells = [np.array(bounds)[:, 0], 1 / width, np.array(self._shape)]
        self._cells = like.new_tensor(np.stack(cells, axis=1))
        self._counts = like.new_zeros(times, math.prod(self._shape), dtype=torch.int64)

    def add(self, times: Sequence[int], found: Tensor) -> None:
        """Count paths (times, states, paths) at some distinct times. None may be NaN."""
        if backend.compiled("histogram", found.is_cpu, True):
            whole = simd.whole_vectors(found.to(self._cells))
            kernel = _kernel(len(self._columns), whole.dtype)

            def count(part: range) -> None:
                for row in part:
                    kernel(
                        counts=self._counts[times[row]],
                        found=whole[row],
                        stride=whole.stride(1),
                        paths=found.shape[2],
                        columns=self._columns,
                        cells=self._cells,
                        scratch=np.empty(whole.shape[2], np.int32),
                    )

            return spread(count, len(times), least=1 + 2**17 // (1 + found.shape[2]))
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


@cache
def _kernel(axes: int, dtype: torch.dtype) -> simd.CompiledFunction:
    """`cells` has a row per axis: its lower end, 1 / the width of a cell, and their number."""
    program, kind = simd.Program(), simd.KINDS[dtype]
    found, cells = program.array("found", kind, LANES), program.array("cells", kind)
    counts, columns = (program.array(name, "i64") for name in ("counts", "columns"))
    indices = program.array("scratch", "i32", LANES)
    stride, paths = map(program.integer, ("stride", "paths"))
    for path in program.range(0, paths, LANES):
        index = program.value(0, "i32")
        for axis in range(axes):
            low, scale, size = (cells[3 * axis + k] for k in range(3))
            place = (found[columns[axis] * stride + path] - low) * scale + 1.0
            cell = place.fmax(0.0).clamp_max(size - 1.0).cast("fptosi", "i32")
            index = index * size.cast("fptosi", "i32") + cell
        indices[path] = index
    for path in program.range(0, paths):
        counts[indices.single()[path].cast("sext", "i64")] += 1
    return program.compile()


def inside(counts: np.ndarray, axes: int) -> np.ndarray:
    """Counts without the cells beyond the bounds of the last `axes` axes."""
    return counts[..., 1:-1] if axes == 1 else counts[..., 1:-1, 1:-1]
