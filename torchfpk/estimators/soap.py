"""Adam in the eigenbasis of each layer's gradient covariance: SOAP (arXiv 2409.11321).

The solver needs the conditional means to about a percent, within a few hundred steps, which calls
for a preconditioner. torch.optim has none of this kind.
"""

import torch
from torch import Tensor

_MOMENTUM = 0.9
_MEMORY = 0.97  # of the second moments
_REFRESH_EVERY = 25  # steps between new eigenbases


class Soap:
    """Updates square matrices (layers, n, n) in place, all in the same few operations."""

    def __init__(self, weights: Tensor) -> None:
        self._weights, self._steps = weights, 0
        self._momentum, self._variance = torch.zeros_like(weights), torch.zeros_like(weights)
        self._rows, self._columns = torch.zeros_like(weights), torch.zeros_like(weights)
        identity = torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device)
        self._left = self._right = identity.repeat(len(weights), 1, 1)

    def step(self, gradient: Tensor, rate: float) -> None:
        self._steps += 1
        self._rows.baddbmm_(gradient, gradient.mT, beta=_MEMORY)
        self._columns.baddbmm_(gradient.mT, gradient, beta=_MEMORY)
        if self._steps % _REFRESH_EVERY == 3:
            self._refresh()
        turned = self._left.mT.bmm(gradient).bmm(self._right)
        self._momentum.lerp_(turned, 1 - _MOMENTUM)
        self._variance.lerp_(turned.square_(), max(1 - _MEMORY, 1 / self._steps))
        update = self._momentum / self._variance.sqrt().add_(1e-10)
        self._weights.baddbmm_(self._left, update.bmm(self._right.mT), alpha=-rate)

    def _refresh(self) -> None:
        """New bases. The momentum is held in them, so it turns with them."""
        momentum = self._left @ self._momentum @ self._right.mT
        covariances = torch.stack([self._rows, self._columns]).double()
        self._left, self._right = torch.linalg.eigh(covariances)[1].to(momentum)
        self._momentum = self._left.mT @ momentum @ self._right
