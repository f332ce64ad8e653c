"""What the rest of the package knows of a noise xi, the derivative of a Gaussian process B."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

import numpy as np

from torchfpk.noise.kernel import Kernel

if TYPE_CHECKING:
    import torch
    from torch import Tensor


class Sampler(Protocol):
    """The linear map from standard normals to the increments of B over equal steps."""

    width: int  # the normals behind one path, those that matter most coming first

    def __call__(self, normals: Tensor) -> Tensor:
        """Increments (paths, steps) from normals (paths, width)."""

    def sample(self, paths: int, generator: torch.Generator) -> Tensor:
        """Increments (paths, steps) of independent paths."""


class Noise(Protocol):
    """A stationary Gaussian noise of mean zero."""

    @property
    def white(self) -> bool:
        """Whether it has no memory, and unit intensity."""

    def sampler(self, steps: int, dt: float, dtype: torch.dtype, device: torch.device) -> Sampler:
        """How to draw it."""

    def kernel(self, steps: int, dt: float) -> Kernel:
        """Its autocovariance as the weights of the tangent's integral. Not asked of white noise."""

    def covariance(self, lags: int, dt: float, device: torch.device) -> Tensor:
        """The covariance of increments over `dt`, at lags 0 to `lags`, in float64."""

    def deviation(self, times: np.ndarray) -> np.ndarray:
        """The standard deviation of B at positive times."""

    def tangent_scale(self, start: float, stop: float) -> float:
        """The mean over an interval, or the value at a point, of the tangent's smooth scale.

        The scale is positive after 0. At first it is the autocovariance's integral from 0 to t,
        so the tangent over it starts at sigma's column. For white noise it is 1/2.
        """
