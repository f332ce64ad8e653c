"""The paper's discretised local mean: bin means, smoothed by a uniform kernel, interpolated."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor
from torch.nn import functional

from torchfpk.estimators.base import Means, Task
from torchfpk.estimators.bins import Bins
from torchfpk.runtime.progress import Progress
from torchfpk.validation import whole

_WIDTH = 0.3  # of a bin at 2000 paths, in standard deviations


@dataclass(frozen=True)
class Options:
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


def choose_bins(task: Task) -> tuple[int, int]:
    """Bins whose width is a fraction of the paths' spread, shrinking like samples^(-1/6)."""
    widths = _WIDTH * (2000 / task.samples) ** (1 / 6) * (task.std**2).mean(0) ** 0.5
    first, second = (
        min(max(round((high - low) / width), 8), 100)
        for (low, high), width in zip(task.grid.bounds, widths, strict=True)
    )
    return first, second


def smooth(fields: Tensor, radius: int) -> Tensor:
    """The mean over (2 radius + 1)^2 bins of (fields, m1, m2). Edge bins repeat outwards."""
    size = 2 * radius + 1
    padded = functional.pad(fields[:, None], (radius,) * 4, mode="replicate")
    return functional.conv2d(padded, fields.new_full((1, 1, size, size), size**-2))[:, 0]


class LocalMean:
    """Each recorded time is estimated on its own."""

    def __init__(self, task: Task, options: Options) -> None:
        shape = (options.bins, options.bins) if options.bins else choose_bins(task)
        self.bins = Bins(task.grid, shape, len(task.times), task.targets, task.device)
        self._radius = options.radius

    def add(self, record: int, first: int, position: Tensor, targets: Tensor) -> None:
        self.bins.add(record, position, targets)

    def fit(self, progress: Progress) -> Means:
        bins = self.bins
        bins.combine_ranks()
        return lambda record: bins.to_grid(smooth(bins.means(record), self._radius))
