"""Adam in the eigenbasis of each layer's gradient covariance: SOAP (arXiv 2409.11321).

The solver needs the conditional means to about a percent, within a few hundred steps, which calls
for a preconditioner. torch.optim has none of this kind.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

_MOMENTUM = 0.9
_MEMORY = 0.97  # of the second moments
_REFRESH_EVERY = 25  # steps between new eigenbases


class _Layer:
    def __init__(self, weights: Tensor) -> None:
        self.weights = weights.detach()
        self.momentum, self.variance = torch.zeros_like(weights), torch.zeros_like(weights)
        self.bases = [
            torch.eye(n, dtype=weights.dtype, device=weights.device) for n in weights.shape
        ]
        self.covariances = [torch.zeros_like(basis) for basis in self.bases]


class Soap:
    """Updates matrices in place."""

    def __init__(self, layers: Sequence[Tensor]) -> None:
        self._layers = [_Layer(weights) for weights in layers]
        self._steps = 0

    def step(self, gradients: Sequence[Tensor], rate: float) -> None:
        self._steps += 1
        refresh = self._steps in (3, 10) or self._steps % _REFRESH_EVERY == 0
        for layer, gradient in zip(self._layers, gradients, strict=True):
            layer.covariances[0].addmm_(gradient, gradient.T, beta=_MEMORY)
            layer.covariances[1].addmm_(gradient.T, gradient, beta=_MEMORY)
            if refresh:
                layer.bases = [torch.linalg.eigh(c.double())[1].to(c) for c in layer.covariances]
            left, right = layer.bases
            layer.momentum.lerp_(gradient, 1 - _MOMENTUM)
            turned = left.T @ gradient @ right
            layer.variance.lerp_(turned.square_(), max(1 - _MEMORY, 1 / self._steps))
            update = (left.T @ layer.momentum @ right).div_(layer.variance.sqrt().add_(1e-10))
            layer.weights.addmm_(left, update @ right.T, alpha=-rate)
