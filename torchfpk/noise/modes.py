"""A noise in continuous time, as white noise plus modes that fade.

A `Kernel` is such a sum on one even clock, and is fitted afresh to a tolerance. A filter needs one
that holds for steps of any length, and that changes smoothly with the noise's numbers.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchfpk.noise.fractional import Fractional

RATIO = 3.0  # of neighbouring rates; the spectrum then ripples by 5e-4 at most
_FASTEST = 3.0  # the last rate that is kept as it is, times the shortest time
_SLOWEST = 0.3  # the first such rate, times the longest time


@dataclass(frozen=True, eq=False)
class ModeSum:
    """The autocovariance is white * delta(u) + the real part of sum(weights * exp(-rates |u|)).

    Weights may be negative. A complex rate stands for a conjugate pair, and complex rates come
    first.
    """

    white: float
    rates: np.ndarray
    weights: np.ndarray

    def density(self, omega: np.ndarray) -> np.ndarray:
        """The one-sided spectrum, per rad/s."""
        terms = self.weights * self.rates / (self.rates**2 + omega[..., None] ** 2)
        return (self.white + 2 * terms.real.sum(-1)) / math.pi


def fractional_modes(noise: Fractional, shortest: float, longest: float) -> ModeSum:
    """Modes that are right at lags between two times. Their rates do not depend on H.

    u^(2H - 2) is an integral of exponentials over the logarithm of their rate, which is taken by
    the trapezoid rule. Its two tails are geometric series, and one more mode stands for each.
    """
    if noise.white:
        return ModeSum(1.0, np.empty(0), np.empty(0))
    power, spacing = 2 * noise.hurst, math.log(RATIO)
    count = 1 + math.ceil(math.log(_FASTEST * longest / (_SLOWEST * shortest)) / spacing)
    rates = _FASTEST / shortest * RATIO ** np.arange(-count, 2.0)
    level = noise.hurst / math.gamma(2 - power) * spacing * rates ** (2 - power)
    weights = level * (power - 1)
    # The fast tail adds a constant to the variance of B, and a multiple of the time.
    weights[-1] /= 1 - RATIO**-power
    tail = level[-1] * (power - 1) / -math.expm1((1 - power) * spacing)
    white = 2 * (tail - weights[-1]) / rates[-1]
    # The slow tail adds a constant to the autocovariance, and a slope.
    total, slope = (weights[0] / (1 - RATIO ** (power - k)) for k in (2, 3))
    slowest = rates[0] / RATIO**2
    moved = (slope * rates[0] - total * slowest) / (rates[1] - slowest)
    rates[0], weights[0], weights[1] = slowest, total - moved, weights[1] + moved
    return ModeSum(white, rates, weights)
