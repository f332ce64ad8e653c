"""The network's data: paths pooled in fine cells, so that its size does not grow with them.

A cell keeps the number of paths in it, their mean position and their mean targets. Under a squared
loss that is as good as the paths themselves, as long as the cell is small. The cells follow the
range of the paths from record to record. Some paths are held out, whole, in cells of their own.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.estimators.base import Task
from torchfpk.estimators.bins import add_to_bins
from torchfpk.runtime import distributed

HELD_OUT = 8  # one path in this many
_CELLS = 48**2  # at each record
_MOST_CELLS = 3e6  # past this, over all records, the cells grow
_MOST_ROWS = 400_000  # past this a random part of the rows is used


@dataclass(frozen=True, eq=False)
class Table:
    """Cells that hold a path, a row each."""

    record: Tensor  # (rows,)
    count: Tensor  # (rows,)
    position: Tensor  # (rows, d)
    standard: Tensor  # the same, in standard deviations from the mean at that record
    targets: Tensor  # (rows, targets)


class Cells:
    """Sums over the paths in each cell."""

    def __init__(self, task: Task) -> None:
        records, self._axes = task.low.shape
        cells = max(16**2, min(_CELLS, _MOST_CELLS / records))
        self._side = side = int(cells**0.5) * (1 if self._axes == 2 else 4)
        size = (records, 1 + self._axes + task.targets, 2 * side**self._axes)
        limits.require(
            8.0 * np.prod(size, dtype=float),
            limits.TABLE_BYTES,
            "bytes for the network's data",
            "End the run sooner, or use estimator=dlm.",
        )
        self._sums = torch.zeros(size, dtype=torch.float64, device=task.device)
        span = np.where(task.high > task.low, task.high - task.low, 1.0)
        self._low, self._width, self._mean, self._std = (
            self._sums.new_tensor(array)
            for array in (task.low, span / side, task.mean, np.where(task.std > 0, task.std, 1.0))
        )
        self._squares = self._sums.new_zeros(records, task.targets)

    def add(self, record: int, first: int, position: Tensor, targets: Tensor) -> None:
        place = (position - self._low[record, :, None]) / self._width[record, :, None]
        number = torch.arange(first, first + position.shape[1], device=position.device)
        index = (number % HELD_OUT == 0).long()
        for along in place.clamp(0, self._side - 1).long():
            index = index * self._side + along
        counted = position.isfinite().all(0)
        add_to_bins(self._sums[record], index, counted, torch.cat([position, targets]))
        self._squares[record] += targets.double().square().sum(1)

    def target_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of the targets on all ranks, each (records, targets)."""
        sums = distributed.total(self._sums.sum(-1)).cpu().numpy()
        count = sums[:, :1].clip(1)
        mean = sums[:, 1 + self._axes :] / count
        square = distributed.total(self._squares).cpu().numpy() / count
        return mean, np.sqrt((square - mean**2).clip(0))

    def tables(self, generator: torch.Generator) -> tuple[Table, Table]:
        """The training cells and the held-out cells of all ranks."""
        halves = distributed.total(self._sums).chunk(2, dim=-1)
        share = _MOST_ROWS / max(int(self._sums[:, 0].count_nonzero()), 1)
        tables = []
        for sums in halves:
            record, cell = sums[:, 0].nonzero(as_tuple=True)
            if share < 1:
                kept = torch.rand(len(cell), generator=generator, device=cell.device) < share
                record, cell = record[kept], cell[kept]
            rows = sums[record, :, cell]
            position, targets = (rows[:, 1:] / rows[:, :1]).tensor_split([self._axes], dim=1)
            standard = (position - self._mean[record]) / self._std[record]
            tables.append(Table(record, rows[:, 0], position, standard, targets))
        return tables[0], tables[1]
