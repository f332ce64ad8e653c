"""An embedding as torch operations."""

import torch
from torch import Tensor

from torchfpk.noise.embedding import Embedding


class Sampler:
    """The linear map from `width` standard normals to the increments of B over equal steps."""

    def __init__(self, embedding: Embedding, dtype: torch.dtype, device: torch.device) -> None:
        self.embedding, self.width = embedding, embedding.width
        self._factor, self._weights = (
            torch.tensor(array, dtype=dtype, device=device)
            for array in (embedding.factor, embedding.weights)
        )

    def __call__(self, normals: Tensor) -> Tensor:
        """Increments (paths, steps) from normals (paths, width)."""
        embedding, rank = self.embedding, len(self._factor)
        if embedding.white:
            return normals * embedding.white
        if not embedding.length:
            return normals @ self._factor
        spectrum = (normals[:, rank:].unflatten(1, (-1, 2)) * self._weights).contiguous()
        circle = torch.fft.irfft(torch.view_as_complex(spectrum), embedding.length, norm="ortho")
        increments = circle[:, : embedding.steps]
        return increments.addmm(normals[:, :rank], self._factor) if rank else increments

    def sample(self, paths: int, generator: torch.Generator) -> Tensor:
        """Increments (paths, steps) of independent paths."""
        return self(self._weights.new_empty(paths, self.width).normal_(generator=generator))
