"""What the rest of the package knows of a noise xi, the derivative of a Gaussian process B."""

import math
from abc import ABC, abstractmethod

import numpy as np

from torchfpk.noise.embedding import Embedding
from torchfpk.noise.kernel import Kernel
from torchfpk.noise.recursion import Recursion


class Noise(ABC):
    """A stationary Gaussian noise of mean zero. Making one imports neither torch nor SciPy."""

    @property
    def white(self) -> bool:
        """Whether it has no memory, and unit intensity."""
        return False

    @property
    def rough(self) -> bool:
        """Whether B is rougher than Brownian motion."""
        return False

    @property
    def rate(self) -> float:
        """1 / a time of its own that steps and records must resolve, or 0 if there is none."""
        return 0.0

    @property
    def resolution(self) -> float:
        """The largest step, in time scales of the system, at which its roughness does no harm."""
        return math.inf

    @property
    @abstractmethod
    def std(self) -> float:
        """The standard deviation of xi, which may be infinite."""

    @abstractmethod
    def density(self, omega: np.ndarray) -> np.ndarray:
        """The one-sided spectrum, per rad/s, at positive frequencies."""

    @abstractmethod
    def embedding(self, steps: int, dt: float) -> Embedding:
        """The linear map from standard normals to the increments of B over equal steps."""

    def recursion(self, steps: int, dt: float) -> Recursion | None:
        """A quicker map to increments of the same law, if there is one."""
        return None

    @abstractmethod
    def kernel(self, steps: int, dt: float) -> Kernel:
        """Its autocovariance as the weights of the tangent's integral. Not asked of white noise."""

    @abstractmethod
    def covariance(self, lags: int, dt: float) -> np.ndarray:
        """The covariance of increments over `dt`, at lags 0 to `lags`."""

    @abstractmethod
    def deviation(self, times: np.ndarray) -> np.ndarray:
        """The largest standard deviation that B has had by each positive time."""

    @abstractmethod
    def tangent_scale(self, start: float, stop: float) -> float:
        """The mean over an interval, or the value at a point, of the tangent's smooth scale.

        The scale is positive after 0. At first it is the autocovariance's integral from 0 to t,
        so the tangent over it starts at sigma's column. For white noise it is 1/2.
        """
