"""The network's data: paths pooled in fine cells, so that its size does not grow with them.

A cell keeps the number of paths in it, their mean position and their mean targets. Under a squared
loss that is as good as the paths themselves, as long as the cell is small. The cells follow the
range of the paths from record to record. Some paths are held out, whole, in cells of their own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.estimators import compiled
from torchfpk.estimators.base import Task
from torchfpk.estimators.bins import add_to_bins
from torchfpk.runtime import distributed

HELD_OUT = 8  # one path in this many
_SIDE = 48  # cells per axis of a pair, and a quarter of those for one state; more gain nothing
_MOST_CELLS = 3e6  # past this, over all records, the cells grow


@dataclass(frozen=True, eq=False)
class Table:
    """Cells that hold a path, a row each."""

    record: Tensor  # (rows,)
    count: Tensor  # (rows,)
    position: Tensor  # (rows, d)
    targets: Tensor  # (rows, targets)


class Cells:
    """Sums over the paths in each cell."""

    def __init__(self, task: Task) -> None:
        records, self._axes = task.low.shape
        side = max(16, min(_SIDE, int((_MOST_CELLS / records) ** 0.5)))
        self.side = side = side * (1 if self._axes == 2 else 4)
        size = (records, 1 + self._axes + task.targets, 2 * side**self._axes)
        limits.require(
            8.0 * np.prod(size, dtype=float),
            limits.TABLE_BYTES,
            "bytes for the network's data",
            "End the run sooner, or use estimator=dlm.",
        )
        self._sums = torch.zeros(size, dtype=torch.float64, device=task.device)
        span = np.where(task.high > task.low, task.high - task.low, 1.0)
        self._frames = self._sums.new_tensor(np.stack([task.low, side / span], axis=1)).contiguous()

    def add(self, records: slice, first: int, position: Tensor, targets: Tensor) -> None:
        sums, frames, paths = self._sums[records], self._frames[records], position.shape[2]
        if compiled.chosen(position):
            values = position.contiguous(), targets.contiguous(), np.empty(paths, np.int32)
            compiled.add_to_cells(sums, frames, self.side, first, HELD_OUT, *values)
            return
        place = (position - frames[:, 0, :, None]) * frames[:, 1, :, None]
        index = (torch.arange(first, first + paths, device=sums.device) % HELD_OUT == 0).long()
        for along in place.clamp(0, self.side - 1).long().unbind(1):
            index = index * self.side + along
        add_to_bins(sums, index, position, torch.cat([position, targets], dim=1))

    def combine_ranks(self) -> None:
        distributed.total(self._sums)

    def target_means(self) -> np.ndarray:
        """The mean over all cells, (records, targets)."""
        sums = self._sums.sum(-1).cpu().numpy()
        return sums[:, 1 + self._axes :] / sums[:, :1].clip(1)

    @cached_property
    def tables(self) -> tuple[Table, Table]:
        """The training cells and the held-out cells."""
        tables = []
        for sums in self._sums.chunk(2, dim=-1):
            record, cell = sums[:, 0].nonzero(as_tuple=True)
            rows = sums[record, :, cell]
            position, targets = (rows[:, 1:] / rows[:, :1]).tensor_split([self._axes], dim=1)
            tables.append(Table(record, rows[:, 0], position, targets))
        return tables[0], tables[1]
