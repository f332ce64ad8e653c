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
from torchfpk.estimators.bins import runs_compiled
from torchfpk.runtime import distributed
from torchfpk.sampling.histogram import Histogram, inside, merge_ends, table_bytes

HELD_OUT = 8  # one path in this many
_SIDE = 48  # cells per axis of a pair, and a quarter of those for one state; more gain nothing
_MOST_CELLS = 3e6  # past this, over all records, the cells grow


@dataclass(frozen=True, eq=False)
class CellMeans:
    """Cells that hold a path, a row each."""

    record: Tensor  # (rows,)
    count: Tensor  # (rows,)
    position: Tensor  # (rows, d)
    targets: Tensor  # (rows, targets)


class Cells:
    """Sums over the paths in each cell."""

    def __init__(self, task: Task) -> None:
        records, axes = task.low.shape
        side = max(16, min(_SIDE, int((_MOST_CELLS / records) ** 0.5)))
        self.side, self._axes = side * (1 if axes == 2 else 4), axes
        shape, fields = (self.side,) * axes, axes + task.targets
        limits.require(
            table_bytes(shape, records, fields, groups=2),
            limits.TABLE_BYTES,
            "bytes for the network's data",
            "End the run sooner, or use estimator=dlm.",
        )
        high = np.where(task.high > task.low, task.high, task.low + 1 + np.abs(task.low))
        bounds = np.stack([task.low, high], axis=-1)
        like = torch.empty(0, dtype=torch.float64, device=task.device)
        self._histogram = Histogram(bounds, shape, range(axes), records, like, (), fields, groups=2)

    def add(self, records: slice, first: int, position: Tensor, targets: Tensor) -> None:
        held_out = position.new_zeros(position.shape[2], dtype=torch.int32)
        held_out[-first % HELD_OUT :: HELD_OUT] = 1
        self._histogram.add(
            records, position, position, targets, groups=held_out, compiled=runs_compiled(position)
        )

    def finish(self) -> tuple[np.ndarray, list[CellMeans]]:
        """Over all ranks: the mean targets (records, targets), the training cells and the held-out.

        Call it once. A path on or past an end of the range joins the outermost cell.
        """
        axes = self._axes
        finite = inside(distributed.total(self._histogram.sums), axes)
        sums, tables = merge_ends(finite, axes), []
        for group in sums.unbind(2):
            filled = (group[0] > 0).nonzero().unbind(1)
            fields = torch.stack([field[filled] for field in group])
            position, targets = (fields[1:] / fields[0]).T.tensor_split([axes], dim=1)
            tables.append(CellMeans(filled[0], fields[0], position, targets))
        overall = sums.sum(tuple(range(2, sums.ndim))).T.cpu().numpy()
        return overall[:, 1 + axes :] / overall[:, :1].clip(1), tables
