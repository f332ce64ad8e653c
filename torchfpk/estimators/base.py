"""What an estimator is given, and what it has to provide."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from torchfpk.estimators.bins import Bins
from torchfpk.grid import Grid
from torchfpk.runtime.progress import Progress

Means = Callable[[int], Tensor]
"""From a record's index to the targets' conditional means on the grid, (targets, n1, n2)."""


@dataclass(frozen=True, eq=False)
class Mirror:
    """A symmetry: the path reflected through `centre` is as likely, with targets times `signs`."""

    centre: np.ndarray  # (2,)
    signs: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Task:
    """Find E[target | pair] at each of R recorded times, on the nodes of a grid."""

    grid: Grid
    targets: int
    samples: int
    times: np.ndarray  # (R,)
    rate: float  # 1 / the system's time scale
    mean: np.ndarray  # (R, 2), of the pair over the paths
    std: np.ndarray  # (R, 2)
    low: np.ndarray  # (R, 2), the range of the paths
    high: np.ndarray  # (R, 2)
    mirror: Mirror | None
    seed: int
    device: torch.device


class Estimator(Protocol):
    """Sees the paths a chunk at a time, and keeps only sums that ranks can add up."""

    bins: Bins  # over the box; their counts go into the result

    def add(self, record: int, first: int, position: Tensor, targets: Tensor) -> None:
        """Take positions (2, paths) and targets (targets, paths), from path number `first` on."""

    def fit(self, progress: Progress) -> Means:
        """Called once, on every rank, after the last chunk."""


class EstimatorOptions(Protocol):
    """A frozen dataclass of an estimator's settings."""

    name: ClassVar[str]

    def create(self, task: Task) -> Estimator: ...
