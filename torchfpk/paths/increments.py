"""A noise's increments from standard normals, with the paths along the last axis."""

import numpy as np
import torch
from torch import Tensor

from torchfpk.noise.embedding import Embedding
from torchfpk.noise.recursion import Recursion, advance
from torchfpk.noise.sampler import Sampler
from torchfpk.paths.normals import normals

_SPAN = 64  # steps of a recursion, which are taken in one product
_CPU_NORMALS, _DEVICE_NORMALS = 2**20, 2**26  # at a time


class TorchIncrements:
    """The linear map of an embedding, or of a recursion."""

    def __init__(self, linear_map: Embedding | Recursion, like: Tensor) -> None:
        self._sampler = None
        if isinstance(linear_map, Embedding):
            self._sampler = Sampler(linear_map, like.dtype, like.device)
            self._width = linear_map.width
        else:
            self._spans = like.new_tensor(_spans(linear_map))
            self._width = len(self._spans) * _SPAN

    def draw(
        self, out: Tensor, seed: int, source: int, first: int, leading: Tensor | None = None
    ) -> None:
        """Fill (steps, paths), from path number `first` on.

        `leading` (rows, paths) takes the place of the first rows of the source's normals.
        """
        batch = max(16, (_CPU_NORMALS if out.is_cpu else _DEVICE_NORMALS) // self._width)
        for start in range(0, out.shape[1], batch):
            own = slice(start, min(start + batch, out.shape[1]))
            drawn = normals(seed, source, self._width, range(first + start, first + own.stop), out)
            if leading is not None:
                drawn[: len(leading)] = leading[:, own]
            increments = self._sampler(drawn.T).T if self._sampler else self._recurse(drawn)
            out[:, own] = increments[: len(out)]

    def _recurse(self, drawn: Tensor) -> Tensor:
        modes, parts = drawn.new_zeros(self._spans.shape[1] - _SPAN, drawn.shape[1]), []
        for matrix, part in zip(self._spans, drawn.split(_SPAN), strict=True):
            increments, modes = (matrix @ torch.cat([part, modes])).tensor_split([_SPAN])
            parts.append(increments)
        return torch.cat(parts)


def _spans(recursion: Recursion) -> np.ndarray:
    """For each span, the matrix from its normals and modes to its increments and the next modes."""
    gains = np.pad(recursion.gains, [(0, -len(recursion.gains) % _SPAN), (0, 0)])
    gains = gains.reshape(-1, _SPAN, gains.shape[1], 1).transpose(1, 2, 0, 3)
    units = np.eye(_SPAN + len(recursion.decay))
    modes, rows = list(units[_SPAN:]), []
    for normal, own in zip(units[:_SPAN], gains, strict=True):
        increment, modes = advance(modes, normal, recursion.decay, own)
        rows.append(increment)
    return np.stack([*rows, *modes], axis=1)
