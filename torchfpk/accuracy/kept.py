"""Some paths' own values, for what no bins that are fixed in advance can show."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchfpk.paths.normals import BLOCK
from torchfpk.runtime import distributed


class KeptPaths:
    """The first `count` of an ensemble's `samples` paths, however the ranks have divided them."""

    def __init__(self, times: int, states: int, count: int, samples: int, like: Tensor) -> None:
        self._values = like.new_zeros(times, states, min(count, samples))
        self._next = np.full(times, distributed.share(-(-samples // BLOCK)).start * BLOCK)

    def add(self, rows: Sequence[int], found: Tensor) -> None:
        """This rank's next chunk, (rows, states, paths)."""
        for row, values in zip(rows, found, strict=True):
            room = self._values[row, :, self._next[row] :][:, : values.shape[-1]]
            room.copy_(values[:, : room.shape[-1]])
            self._next[row] += values.shape[-1]

    def finish(self) -> np.ndarray:
        """(times, states, paths), the same on every rank."""
        return distributed.total(self._values).cpu().numpy()
