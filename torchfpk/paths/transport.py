"""Increments of one noise, carried to those of a noise with a slightly different covariance.

With covariances C and C', the increments x become x + (C' - C) C^-1 x / 2. Their covariance is then
C' but for a term of second order, which cancels in a central difference. The map needs no normals,
so it serves where those are gone, or where a change of the noise would rearrange them. C is a
Toeplitz matrix, and is inverted by the formula of Gohberg and Semencul.
"""

from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft, rfft

from torchfpk.noise.base import Noise
from torchfpk.noise.embedding import half_circle
from torchfpk.paths.clock import Clock

_NUGGET = 1e-6  # of the variance; a smooth noise has next to none at high frequencies
_DENSE = 1024  # steps, up to which one product with a matrix is quicker than eight transforms
_AT_ONCE = 2**18  # values


class Transport:
    """From the noise `origin` to `noise`, on one clock."""

    def __init__(self, origin: Noise, noise: Noise, clock: Clock, device: torch.device) -> None:
        steps, dt = clock.steps, clock.dt
        self._steps, self._size = steps, 2 * half_circle(steps)
        covariance, column = _inverse_column(origin, steps, dt)
        change = (noise.covariance(steps - 1, dt) - covariance) / (2 * column[0])
        circle = np.r_[change, np.zeros(self._size - 2 * steps + 1), change[:0:-1]]
        self._first, self._second, self._change = (
            rfft(torch.tensor(each, device=device), self._size)
            for each in (column, np.r_[0.0, column[:0:-1]], circle)
        )

    def __call__(self, increments: Tensor) -> Tensor:
        """(steps, paths)"""
        if self._steps <= min(_DENSE, increments.shape[1]):
            return increments + (self._matrix @ increments.double()).to(increments)
        parts = increments.split(1 + _AT_ONCE // self._steps, dim=1)
        shifts = [self._shift(part.T.double()).T if part.numel() else part for part in parts]
        return increments + torch.cat(shifts, dim=1).to(increments)

    @cached_property
    def _matrix(self) -> Tensor:
        return self._shift(torch.eye(self._steps, dtype=torch.float64, device=self._first.device)).T

    def _shift(self, rows: Tensor) -> Tensor:
        def cut(spectrum: Tensor) -> Tensor:
            return rfft(irfft(spectrum, self._size)[:, : self._steps], self._size)

        spectrum = rfft(rows, self._size)
        first, second = (f * cut(f.conj() * spectrum) for f in (self._first, self._second))
        return irfft(self._change * cut(first - second), self._size)[:, : self._steps]


@lru_cache(maxsize=8)
def _inverse_column(noise: Noise, steps: int, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """The first columns of the covariance and of its inverse."""
    from scipy.linalg import solve_toeplitz

    covariance, unit = noise.covariance(steps - 1, dt), np.eye(1, steps)[0]
    return covariance, solve_toeplitz(covariance * (1 + _NUGGET * unit), unit)
