"""Exact fractional Gaussian noise, by circulant embedding (Davies and Harte)."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchfpk.noise.kernel import TOLERANCE, Kernel


@dataclass(frozen=True)
class Fractional:
    """The autocovariance is H (2H - 1) u^(2H - 2). At H = 1/2 the noise is white."""

    hurst: float

    @property
    def white(self) -> bool:
        return self.hurst == 0.5

    def sampler(
        self, steps: int, dt: float, dtype: torch.dtype, device: torch.device
    ) -> "CirculantSampler":
        return CirculantSampler(self.hurst, steps, dt, dtype, device)

    def kernel(self, steps: int, dt: float) -> Kernel:
        return replace(fit_kernel(self.hurst, steps), unit=dt ** (2 * self.hurst - 1))

    def covariance(self, lags: int, dt: float, device: torch.device) -> Tensor:
        return autocovariance(self.hurst, lags, device) * dt ** (2 * self.hurst)

    def deviation(self, times: np.ndarray) -> np.ndarray:
        return times**self.hurst

    def tangent_scale(self, start: float, stop: float) -> float:
        power = 2 * self.hurst
        if start == stop:
            return float(self.hurst * start ** (power - 1))
        return float((stop**power - start**power) / (2 * (stop - start)))


def autocovariance(hurst: float, lags: int, device: torch.device) -> Tensor:
    """Covariance of unit-step increments at lags 0 to `lags`, in float64.

    The second difference of k^2H is taken through expm1, since as written it loses k^2 ulps.
    """
    lag = torch.arange(1, lags + 1, dtype=torch.float64, device=device)
    ahead, behind = (torch.expm1(2 * hurst * torch.log1p(sign / lag)) for sign in (1, -1))
    return torch.cat([lag.new_ones(1), 0.5 * lag ** (2 * hurst) * (ahead + behind)])


class CirculantSampler:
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


def exact_weights(hurst: float, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel against the whole hat at each lag >= 1, and against its half towards lag 0."""
    lags = lags.astype(np.longdouble)
    with np.errstate(divide="ignore"):
        ahead, behind = (np.expm1(2 * hurst * np.log1p(sign / lags)) for sign in (1, -1))
    scale = 0.5 * lags ** (2 * hurst)
    return (scale * (ahead + behind)).astype(float), (scale * (behind + 2 * hurst / lags)).astype(
        float
    )


@lru_cache(maxsize=32)
def fit_kernel(hurst: float, steps: int) -> Kernel:
    """The shortest sum that meets TOLERANCE at every lag up to `steps`, for H > 1/2."""
    reach = max(steps, 64)
    lags = np.unique(np.geomspace(1, reach, 400).round())
    # The weights are proportional to H - 1/2 in the limit, and lose their digits on the way.
    safe = max(hurst, 0.5 + 1e-6)
    targets = [w * (hurst - 0.5) / (safe - 0.5) for w in exact_weights(safe, lags)]
    for modes in range(6, 60):
        # Rounding first makes the recursion in float32 the very one that is fitted.
        rates = np.geomspace(0.3 / reach, 3.0, modes - 2)
        decay = np.r_[1.0, np.exp(-rates), 0.0].astype(np.float32).astype(float)
        basis = decay ** (lags[:, None] - 1)
        designs = [basis / target[:, None] for target in targets]
        fits = [np.linalg.lstsq(design, np.ones(len(lags)), rcond=None)[0] for design in designs]
        if all(np.abs(d @ fit - 1).max() < TOLERANCE for d, fit in zip(designs, fits, strict=True)):
            return Kernel(0.5, decay, *fits)
    raise ArithmeticError(f"No sum of exponentials fits the kernel for H={hurst}, {steps} steps.")
