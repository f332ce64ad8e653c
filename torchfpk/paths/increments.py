"""A noise's increments from standard normals, with the paths along the last axis."""

import numpy as np
import torch
from torch import Tensor

from torchfpk.noise.embedding import Embedding
from torchfpk.noise.recursion import Recursion, advance
from torchfpk.paths.normals import normals

_SPAN = 64  # steps of a recursion, which are taken in one product
_CPU_NORMALS, _DEVICE_NORMALS = 2**20, 2**26  # at a time


class TorchIncrements:
    """The linear map of an embedding, or of a recursion."""

    def __init__(self, linear_map: Embedding | Recursion, like: Tensor) -> None:
        self._map = linear_map
        if isinstance(linear_map, Embedding):
            self._factor, self._weights = map(
                like.new_tensor, (linear_map.factor, linear_map.weights)
            )
            self.width, self._steps = linear_map.width, linear_map.steps
        else:
            self._spans = like.new_tensor(_spans(linear_map))
            self.width, self._steps = len(self._spans) * _SPAN, len(linear_map.gains)

    def __call__(self, drawn: Tensor) -> Tensor:
        """Increments (steps, paths) from normals (width, paths)."""
        if not isinstance(embedding := self._map, Embedding):
            return self._recurse(drawn)[: self._steps]
        if embedding.white:
            return drawn * embedding.white
        dense, modes = drawn.T.tensor_split([len(self._factor)], dim=1)
        if not embedding.length:
            return (dense @ self._factor).T
        spectrum = (modes.unflatten(1, (-1, 2)) * self._weights).contiguous()
        circle = torch.fft.irfft(torch.view_as_complex(spectrum), embedding.length, norm="ortho")
        increments = circle[:, : self._steps]
        return (increments.addmm(dense, self._factor) if len(self._factor) else increments).T

    def draw(
        self, out: Tensor, seed: int, source: int, first: int, leading: Tensor | None = None
    ) -> None:
        """Fill (steps, paths), from path number `first` on.

        `leading` (rows, paths) takes the place of the first rows of the source's normals.
        """
        batch = max(16, (_CPU_NORMALS if out.is_cpu else _DEVICE_NORMALS) // self.width)
        for start in range(0, out.shape[1], batch):
            own = slice(start, min(start + batch, out.shape[1]))
            drawn = normals(seed, source, self.width, range(first + start, first + own.stop), out)
            if leading is not None:
                drawn[: len(leading)] = leading[:, own]
            out[:, own] = self(drawn)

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
