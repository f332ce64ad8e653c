"""The paper's discretised local mean: bin means, smoothed by a uniform kernel, interpolated."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchfpk.estimators.base import Means, OwnFit, Task
from torchfpk.estimators.bins import Bins
from torchfpk.runtime.progress import Progress
from torchfpk.validation import whole

_WIDTH = 0.3  # of a bin at 2000 paths, in standard deviations


@dataclass(frozen=True)
class DlmOptions:
    """Settings of `estimator=dlm`."""

    name: ClassVar[str] = "dlm"
    bins: int | None = None  # per axis; None: from the number of paths and their spread
    radius: int = 1  # of the kernel, in bins; 0 turns smoothing off

    def __post_init__(self) -> None:
        if self.bins is not None:
            whole(self, "estimator.bins", 1, 1000)
        whole(self, "estimator.radius", 0, 100)

    def create(self, task: Task) -> "LocalMean":
        return LocalMean(task, self)


Options = DlmOptions  # the name by which an estimator is discovered


def choose_bins(task: Task) -> tuple[int, ...]:
    """Bins whose width is a fraction of the paths' spread, shrinking like samples^(-1/(d + 4))."""
    shrinking = (2000 / task.samples) ** (1 / (len(task.grid.points) + 4))
    widths = _WIDTH * shrinking * (task.std**2).mean(0) ** 0.5
    return tuple(
        min(max(round((high - low) / width), 8), 100) if width else 100
        for (low, high), width in zip(task.grid.bounds, widths, strict=True)
    )


def smoothed(bins: Bins, fields: Tensor, radius: int) -> Tensor:
    """The mean over 2 radius + 1 bins along each axis of (fields, *shape), at the grid's nodes.

    Edge bins repeat outwards, except on a periodic axis.
    """
    padded, size, axes = fields, 2 * radius + 1, fields.ndim - 1
    for axis, count in enumerate(fields.shape[1:]):
        index = torch.arange(-radius, count + radius, device=fields.device)
        index = index % count if axis in bins.periodic else index.clamp(0, count - 1)
        padded = padded.index_select(1 + axis, index)
    kernel = fields.new_full((1, 1) + (size,) * axes, size**-axes)
    convolve = functional.conv2d if axes == 2 else functional.conv1d
    return bins.to_grid(convolve(padded[:, None], kernel)[:, 0])


class LocalMean:
    """Each recorded time is estimated on its own."""

    def __init__(self, task: Task, options: DlmOptions) -> None:
        shape = (options.bins,) * len(task.grid.points) if options.bins else choose_bins(task)
        self.bins = Bins(task.grid, shape, len(task.times), task.targets, task.device)
        self._radius = options.radius
        self.own_fit: OwnFit | None = None

    def add(self, records: slice, first: int, position: Tensor, targets: Tensor) -> None:
        self.bins.add(records, position, targets)

    def fit(self, squares: np.ndarray, progress: Progress) -> Means:
        bins = self.bins
        bins.combine_ranks()
        return lambda record: smoothed(bins, bins.means(record), self._radius)
