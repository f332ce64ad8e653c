"""Adam in the eigenbasis of each layer's gradient covariance: SOAP (arXiv 2409.11321).

The solver needs the conditional means to about a percent, within a few hundred steps, which calls
for a preconditioner. torch.optim has none of this kind.
"""

import torch
from torch import Tensor

_MOMENTUM = 0.9
_MEMORY = 0.97  # of the second moments
_GATHER_EVERY = 2  # steps between the gradients that the covariances take in
_REFRESH_EVERY = 50  # steps between new eigenbases
_LARGEST = 1025  # rows or columns; past this an eigenbasis costs too much, and plain Adam is left


class Soap:
    """Updates matrices (layers, m, n) in place, all in the same few operations."""

    def __init__(self, weights: Tensor) -> None:
        self._weights, self._steps = weights, 0
        self._momentum, self._variance = torch.zeros_like(weights), torch.zeros_like(weights)
        self._turns = max(weights.shape[1:]) <= _LARGEST
        self._left, self._right = (
            weights.new_ones(len(weights), size * self._turns).diag_embed()
            for size in weights.shape[1:]
        )
        self._rows, self._columns = torch.zeros_like(self._left), torch.zeros_like(self._right)

    def step(self, gradient: Tensor, rate: float) -> None:
        self._steps += 1
        if not self._turns:
            self._weights.sub_(self._adam(gradient.clone()), alpha=rate)
            return
        if self._steps % _GATHER_EVERY == 1:
            self._rows.baddbmm_(gradient, gradient.mT, beta=_MEMORY**_GATHER_EVERY)
            self._columns.baddbmm_(gradient.mT, gradient, beta=_MEMORY**_GATHER_EVERY)
        if self._steps % _REFRESH_EVERY == 3:
            self._refresh()
        update = self._adam(self._left.mT.bmm(gradient).bmm(self._right))
        self._weights.baddbmm_(self._left, update.bmm(self._right.mT), alpha=-rate)

    def _adam(self, gradient: Tensor) -> Tensor:
        """Adam's direction. The gradient is overwritten."""
        self._momentum.lerp_(gradient, 1 - _MOMENTUM)
        self._variance.lerp_(gradient.square_(), max(1 - _MEMORY, 1 / self._steps))
        return self._variance.add(1e-20).rsqrt_().mul_(self._momentum)

    def _refresh(self) -> None:
        """New bases. The momentum is held in them, so it turns with them."""
        momentum = self._left @ self._momentum @ self._right.mT
        self._left, self._right = (
            torch.linalg.eigh(covariance.double())[1].to(momentum)
            for covariance in (self._rows, self._columns)
        )
        self._momentum = self._left.mT @ momentum @ self._right
        # The variance stays as it was, and may be nothing along a direction that has momentum.
        self._variance.clamp_min_(self._momentum.square())
