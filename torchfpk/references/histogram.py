"""Exact counts of paths in equal cells, at each snapshot."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfpk.estimators.bins import bin_index
from torchfpk.problem import Interval
from torchfpk.runtime import distributed


class Histogram:
    """Paths outside the bounds are in no cell."""

    def __init__(
        self, bounds: Sequence[Interval], shape: tuple[int, ...], snapshots: int, like: Tensor
    ) -> None:
        self._shape = shape
        self._low = like.new_tensor(np.array(bounds)[:, :1])
        self._width = like.new_tensor(np.diff(bounds) / np.array(shape)[:, None])
        self._counts = like.new_zeros(snapshots, math.prod(shape) + 1, dtype=torch.int64)

    def add(self, snapshot: int, position: Tensor) -> None:
        index = bin_index((position - self._low) / self._width, self._shape)
        self._counts[snapshot].index_add_(0, index, torch.ones_like(index))

    def finish(self) -> np.ndarray:
        return distributed.total(self._counts)[:, :-1].unflatten(1, self._shape).cpu().numpy()
