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
"""From a record's index to the targets' conditional means on the grid, (targets, *points)."""


@dataclass(frozen=True, eq=False)
class Mirror:
    """A symmetry: the path reflected through `centre` is as likely, with targets times `signs`."""

    centre: np.ndarray  # (d,)
    signs: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Task:
    """Find E[target | z] at each of R recorded times, on the nodes of a grid."""

    grid: Grid
    targets: int
    samples: int
    times: np.ndarray  # (R,)
    rate: float  # 1 / the system's time scale
    mean: np.ndarray  # (R, d), of z over the paths
    std: np.ndarray  # (R, d)
    low: np.ndarray  # (R, d), the range of the paths
    high: np.ndarray  # (R, d)
    mirror: Mirror | None
    seed: int
    device: torch.device


@dataclass(frozen=True)
class OwnFit:
    """A fit by a smoother of the user's."""

    kind: str  # "network" or "regressor"
    kept: float = 1.0  # the share of it that is used


class Estimator(Protocol):
    """Sees the paths a chunk at a time, and keeps only sums that ranks can add up."""

    bins: Bins  # over the box; their counts go into the result
    own_fit: OwnFit | None  # set by `fit`, if it called a smoother of the user's

    def add(self, records: slice, first: int, position: Tensor, targets: Tensor) -> None:
        """Take positions (records, d, paths) and targets (records, targets, paths).

        The paths are numbered from `first` on. One that is not to count has an infinite position.
        """

    def fit(self, squares: np.ndarray, progress: Progress) -> Means:
        """Called once, on every rank, with the mean squares (R, targets) over all their paths."""


class EstimatorOptions(Protocol):
    """A frozen dataclass of an estimator's settings."""

    name: ClassVar[str]

    def create(self, task: Task) -> Estimator: ...
