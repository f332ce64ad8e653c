"""Neural smoothing: one network for the conditional means over state and time."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchfpk.estimators import dlm
from torchfpk.estimators.base import Means, Task
from torchfpk.estimators.bins import Bins
from torchfpk.estimators.cells import HELD_OUT, Cells
from torchfpk.estimators.scaling import ROUND_OFF, Scaling
from torchfpk.estimators.training import train
from torchfpk.runtime.progress import Progress
from torchfpk.validation import flag, whole

_HALF_WEIGHT = 10.0  # paths per bin at which a blend takes half of DLM's value


@dataclass(frozen=True)
class NeuralOptions:
    """Settings of `estimator=neural`."""

    name: ClassVar[str] = "neural"
    blend: bool = False  # keep DLM's means in well-filled bins
    symmetry: bool = True  # use the mirror images of the paths, if the system has that symmetry
    width: int = 48
    depth: int = 3
    steps: int | None = None  # the most; None: from the number of paths and the length of the run

    def __post_init__(self) -> None:
        flag(self, "estimator.blend")
        flag(self, "estimator.symmetry")
        whole(self, "estimator.width", 2, 1024)
        whole(self, "estimator.depth", 1, 16)
        if self.steps is not None:
            whole(self, "estimator.steps", 1, 10**6)

    def create(self, task: Task) -> "NeuralMean":
        return NeuralMean(task, self)


Options = NeuralOptions  # the name by which an estimator is discovered


class NeuralMean:
    """Collects cells for the network, beside DLM's bins for the counts and the blend."""

    def __init__(self, task: Task, options: NeuralOptions) -> None:
        self._task, self._options = task, options
        self._binned = task.targets if options.blend else 0
        shape = dlm.choose_bins(task)
        self.bins = Bins(task.grid, shape, len(task.times), self._binned, task.device)
        self._cells = Cells(task)

    def add(self, records: slice, first: int, position: Tensor, targets: Tensor) -> None:
        self.bins.add(records, position, targets[:, : self._binned])
        if self._task.targets:
            self._cells.add(records, first, position, targets)

    def fit(self, squares: np.ndarray, progress: Progress) -> Means:
        task, options, bins, cells = self._task, self._options, self.bins, self._cells
        bins.combine_ranks()
        mean, tables = cells.finish()
        spread = np.sqrt((squares - mean**2).clip(0))
        generator = torch.Generator(task.device).manual_seed(task.seed)
        varies = (spread > ROUND_OFF * np.abs(mean).max(0)).any()
        if not (varies and all(len(table.record) for table in tables)):
            # Nothing varies from path to path, so the mean is exact; or no path is near the box.
            levels = torch.tensor(mean, device=task.device)
            return lambda record: levels[record].expand(*task.grid.points, -1).movedim(-1, 0)

        scaling = Scaling(task, options.symmetry, mean, spread, cells.side)
        effort = (task.samples / 2000) ** 0.25 * (task.times[-1] * task.rate / 15) ** 0.5
        network = train(
            scaling.examples(tables),
            task.samples / HELD_OUT,
            [options.width] * options.depth,
            options.steps or 50 * round(np.clip(9 * effort, 6, 60)),
            generator,
            lambda done: progress("estimator", done),
        )

        def means(record: int) -> Tensor:
            field = scaling.means(network, record)
            if not options.blend:
                return field
            filled = dlm.smoothed(bins, bins.counts(record)[None], 1).clamp_min(0)
            local = dlm.smoothed(bins, bins.means(record), 1)
            return torch.lerp(field, local, filled / (filled + _HALF_WEIGHT))

        return means
