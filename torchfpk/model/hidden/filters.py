"""Linear filters of one state that stand for its fractional derivative, or for its delay."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import zip_longest

import numpy as np

_SLOWEST = 0.15  # the rate of a mode, times the horizon
_QUICKEST = 3.0  # times the highest frequency that matters
_BAND = 1.5  # times that frequency, up to which the weights are fitted
_PHASE = 1.6  # times it, up to which a delay has the right phase


@dataclass(frozen=True, eq=False)
class LinearFilter:
    """Hidden states m' = matrix m + gains x, and the output weights . m + direct x + lumped x'."""

    matrix: np.ndarray
    gains: np.ndarray
    weights: np.ndarray
    direct: float
    lumped: float = 0.0

    @property
    def rest(self) -> np.ndarray:
        """The hidden states after x has always been 1."""
        return -np.linalg.solve(self.matrix, self.gains)


def caputo(order: float, frequency: float, horizon: float, ratio: float) -> LinearFilter:
    """Its kernel t^-order / Gamma(1 - order) is a sum of exponentials, whose rates rise by `ratio`.

    Each is the state less a running mean of it. Those that are much quicker than `frequency` all
    follow x', and are lumped into one multiple of it, so that none shortens a step. The weights are
    fitted to the transfer function s^order, and are smooth in the order.
    """
    quickest = _QUICKEST * frequency
    count = max(2, 1 + math.ceil(math.log(quickest * horizon / _SLOWEST, ratio)))
    rates = quickest / ratio ** np.arange(count)
    # The real part keeps the fit to what happens within the horizon.
    s = 0.7 / horizon + 1j * np.geomspace(0.1 / horizon, _BAND * frequency, 40 + 8 * count)
    design = np.c_[1 / (s[:, None] + rates), np.ones_like(s)] * s[:, None] ** (1 - order)
    sizes = np.abs(design).max(0)
    rows, wanted = np.r_[design.real, design.imag] / sizes, np.repeat([1.0, 0.0], len(s))
    *weights, lumped = np.linalg.lstsq(rows, wanted, rcond=None)[0] / sizes
    return LinearFilter(np.diag(-rates), rates, -np.array(weights), sum(weights), lumped)


def delay_states(tau: float, frequency: float, smooth: bool) -> int:
    """Those of Pade's approximant. A short delay of a `smooth` state needs none."""
    phase = _PHASE * frequency * tau
    if tau == 0 or (smooth and phase < 0.1):
        return 0
    return math.ceil(phase / 2 + 0.7 * phase ** (1 / 3))


def delay(tau: float, states: int) -> LinearFilter:
    """Pade's approximant of exp(-s tau), which passes every frequency at its full size.

    With no states it is x - tau x'.
    """
    if not states:
        return LinearFilter(np.empty((0, 0)), np.empty(0), np.empty(0), 1.0, -tau)
    matrix, size = _ladder(states)
    gains, sign = size * np.eye(1, states)[0], (-1.0) ** states
    return LinearFilter(matrix / tau, gains / tau, -sign * gains, sign)


@lru_cache(maxsize=64)
def _ladder(states: int) -> tuple[np.ndarray, float]:
    """The approximant for a delay of 1 as a chain, in which the first state alone is damped.

    Its links come from Routh's division of the denominator's even and odd parts, done exactly.
    """
    factorial = math.factorial
    coefficients = [
        Fraction(factorial(states + k), factorial(k) * factorial(states - k))
        for k in range(states + 1)
    ]
    upper, lower, leading = coefficients[::2], coefficients[1::2], []
    while lower:
        leading.append(lower[0])
        lower = [each / lower[0] for each in lower]
        upper, lower = (
            lower,
            [a - b for a, b in zip_longest(upper, lower, fillvalue=Fraction(0))][1:],
        )
    damping, *links = map(float, leading)
    matrix = np.diag(np.sqrt(links), -1) - np.diag(np.sqrt(links), 1)
    matrix[0, 0] = -damping
    return matrix, math.sqrt(2 * damping)
