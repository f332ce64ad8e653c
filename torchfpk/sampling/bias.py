"""The bias that an answer owes to the paths' time step.

Whatever the answer is, it is computed from the same noise with a step and with twice that step.
The two share most of their sampling error, so the change between them is that of their biases.
Richardson's rule then gives the bias that is left.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

_LEAST_ORDER = 0.25  # as near an edge, or under a very rough noise; Heun's own is 2

_Change = TypeVar("_Change", float, np.ndarray)


@dataclass(frozen=True)
class StepBias:
    """The bias with the first step over `divisor`, and the power of the step in it."""

    size: float
    order: float
    divisor: int

    def factor_for(self, target: float) -> float:
        """What that step is to be multiplied by, for a bias of `target`."""
        return (target / self.size) ** (1 / self.order) if self.size > 0 else math.inf


def remaining(change: _Change, order: _Change) -> _Change:
    """The bias with the shorter of two steps, from the change between them."""
    return change / (2**order - 1)


def measured_order(before: _Change, change: _Change, most: float = 2.0) -> _Change:
    """The power of the step in the bias, from the changes that two halvings in a row have made."""
    ratio = np.divide(before, np.where(change == 0, 1e-300, change))
    return np.log2(ratio.clip(2 ** min(_LEAST_ORDER, most), 2**most))


def measure_bias(
    change: Callable[[int], float], target: float, order: float, finest: int
) -> StepBias:
    """Halve a step, down to 1 / `finest` of it, until its bias is within `target`.

    `change(k)` compares the step over k with twice that. `order` is assumed until two changes show
    it. Once they have, a last halving needs no trial, and is left to the caller.
    """
    divisor, found = 1, change(1)
    while remaining(found, order) > target * (2**order if divisor > 1 else 1) and divisor < finest:
        divisor, before, found = 2 * divisor, found, change(2 * divisor)
        order = float(measured_order(before, max(found, 1e-12)))
    return StepBias(remaining(found, order), order, divisor)
