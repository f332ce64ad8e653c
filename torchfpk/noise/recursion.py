"""Increments from one standard normal each, where a circle takes two.

If the covariance beyond lag 0 is a sum of geometric sequences, the past acts on the future through
one mode for each. An increment is then its forecast from the modes plus its own normal, which also
moves the modes on. This is Kalman's filter, and the Cholesky factor of the covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Recursion:
    """The modes start at zero."""

    decay: np.ndarray  # (modes,)
    gains: np.ndarray  # (steps, 1 + modes): of a step's normal, in its increment and in each mode


def advance(modes: Sequence[Any], normal: Any, decay: Any, gains: Any) -> tuple[Any, list[Any]]:
    """A step's increment, and the modes after it, for arrays or compiled values."""
    terms = [normal * gains[0], *modes]
    while len(terms) > 1:  # in pairs, so that no addition waits long for another
        terms = [*terms[2:], terms[0] + terms[1]]
    return terms[0], [mode * decay[k] + normal * gains[1 + k] for k, mode in enumerate(modes)]


def factorise(decay: np.ndarray, weights: np.ndarray, steps: int) -> Recursion | None:
    """For a variance of 1, and sum(weights decay^(k - 1)) at lag k. None if that is indefinite."""
    gains, fading = np.empty((steps, 1 + len(decay))), np.outer(decay, decay)
    covariance = np.zeros_like(fading)  # of the modes
    for row in gains:
        with_forecast = covariance.sum(1)
        if (innovation_variance := 1 - with_forecast.sum()) <= 0:
            return None
        row[0] = innovation_variance**0.5
        row[1:] = (weights - decay * with_forecast) / row[0]
        covariance = fading * covariance + row[1:, None] * row[1:]
    return Recursion(decay, gains)
