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

_RATIOS = (1.4, 4.0)  # by which half the step cuts the bias: from a jump's to Heun's own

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


def remaining(change: _Change, order: float) -> _Change:
    """The bias with the shorter of two steps, from the change between them."""
    return change / (2**order - 1)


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
        order = math.log2(np.clip(before / max(found, 1e-12), *_RATIOS))
    return StepBias(remaining(found, order), order, divisor)
