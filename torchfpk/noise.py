"""Exact fractional Gaussian noise, by circulant embedding (Davies and Harte)."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor


def autocovariance(hurst: float, lags: int, device: torch.device) -> Tensor:
    """Covariance of unit-step increments at lags 0 to `lags`, in float64.

    The second difference of k^2H is taken through expm1, since as written it loses k^2 ulps.
    """
    lag = torch.arange(1, lags + 1, dtype=torch.float64, device=device)
    ahead, behind = (torch.expm1(2 * hurst * torch.log1p(sign / lag)) for sign in (1, -1))
    return torch.cat([lag.new_ones(1), 0.5 * lag ** (2 * hurst) * (ahead + behind)])


class FractionalNoise:
    """The linear map from `width` standard normals to `steps` increments of B^H over `dt`.

    The normals are ordered by frequency, lowest first. The spectrum is computed in float64
    whatever `dtype` is.
    """

    def __init__(
        self, hurst: float, steps: int, dt: float, dtype: torch.dtype, device: torch.device
    ) -> None:
        self.steps = steps
        self.white = hurst == 0.5
        self._half = half = next_fast_len(steps, real=True)
        self.width = 2 * half + 2
        self._scale = dt**hurst
        covariance = autocovariance(hurst, half, device)
        circulant = torch.cat([covariance, covariance[1:-1].flip(0)])
        # This embedding is semi-definite for every H >= 1/2; the clamp only meets round-off.
        amplitude = (torch.fft.rfft(circulant).real.clamp_min(0) / 2).sqrt() * self._scale
        weights = amplitude[:, None].repeat(1, 2)
        for real_mode in (0, half):
            weights[real_mode, 0] *= math.sqrt(2)
            weights[real_mode, 1] *= 0
        self._weights = weights.to(dtype)

    def __call__(self, normals: Tensor) -> Tensor:
        """Increments (paths, steps) from normals (paths, width)."""
        spectrum = torch.view_as_complex(normals.unflatten(1, (-1, 2)) * self._weights)
        return torch.fft.irfft(spectrum, n=2 * self._half, norm="ortho")[:, : self.steps]

    def sample(self, paths: int, generator: torch.Generator) -> Tensor:
        """Increments (paths, steps) of independent paths."""
        shape = (paths, self.steps if self.white else self.width)
        like = self._weights
        normals = torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)
        return normals.mul_(self._scale) if self.white else self(normals)
