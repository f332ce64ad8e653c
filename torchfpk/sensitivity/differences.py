"""The difference in one parameter that stands for a derivative, and the choice of its step.

A parameter may be in any unit, or be zero. So its step is set by what it does to the answer.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import TypeVar

import numpy as np
from torch import Tensor

from torchfpk.errors import InputError
from torchfpk.problem import Parameter, Variant

_Values = TypeVar("_Values", np.ndarray, Tensor)

LEAVES_THE_DOMAIN = (
    "At other values of it, paths leave the domain of the equations. So they do if it is a whole "
    "power of a state that turns negative: write abs(x)^n or max(x, 0)^n."
)
_TRIALS, _FAILURES = 24, 3
_GROWTH, _SHRINKING = 4.0, 1e-3  # the most by which a step changes, on no evidence and on some


@dataclass(frozen=True, eq=False)
class Difference:
    """The derivative of anything is its values at the `variants`, times the `weights`.

    None stands for the model itself. Either form is of second order in the step.
    """

    step: float
    variants: tuple[Variant | None, ...]
    weights: tuple[float, ...]

    def of(self, values: Sequence[_Values]) -> _Values:
        """From the values at each variant. Equal ones give exactly 0."""
        pairs = zip(values[1:], self.weights[1:], strict=True)
        return reduce(add, ((value - values[0]) * weight for value, weight in pairs))


def difference_of(parameter: Parameter, step: float) -> Difference:
    """A central one, unless the model does not hold on one side. Raises InputError on neither."""
    value, at = parameter.value, parameter.at
    with suppress(InputError):
        return Difference(step, (at(value + step), at(value - step)), (0.5 / step, -0.5 / step))
    side = -step
    with suppress(InputError):
        at(value + step)
        side = step
    weights = 2 / side, -0.5 / side, -1.5 / side
    return Difference(step, (at(value + side), at(value + 2 * side), None), weights)


def choose_difference(
    parameter: Parameter, effect: Callable[[Difference], float], first: float, largest: float
) -> Difference:
    """One whose `effect` is within a factor of 2 of 1, or is less at the largest step.

    `first` and `largest` are steps in proportion to the value. A value of zero has no largest.
    """
    size, low, high = abs(parameter.value), 0.0, math.inf
    step, limit = first * (size or 1.0), largest * size or math.inf
    best, failures = None, list[InputError]()
    for _ in range(_TRIALS):
        try:
            found = effect(trial := difference_of(parameter, step))
        except InputError as error:
            failures.append(error)
            if len(failures) > _FAILURES:
                break
            high, step = step, math.sqrt(low * step) or step * _SHRINKING**0.5
            continue
        best = trial if found <= 2 or not low else best
        if 0.5 <= found <= 2 or (found < 1 and step >= min(limit, high / 2)):
            break
        low, high = (step, high) if found < 1 else (low, step)
        step *= float(np.clip(1 / found, _SHRINKING, 1 / _SHRINKING)) if found else _GROWTH
        step = min(step, limit)
        if low and high < math.inf and not 1.3 * low <= step <= high / 1.3:
            step = math.sqrt(low * high)
    if best is None:
        raise failures[0]
    return best
