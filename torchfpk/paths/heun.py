"""Heun's method for dY = f dt + g dB, and for vectors that follow its linearisation.

It is of second order in the drift. With noise that depends on the state it converges to the
pathwise solution, which is Stratonovich's for white noise. These functions compute on tensors, and
record compiled code from `simd` values.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfpk.paths.derivatives import is_zero

Field = tuple[Sequence[Any], Sequence[Sequence[Any]]]
"""The drift, and the rows of sigma."""

Slopes = Mapping[tuple[int, int], Any]


class Barrier(NamedTuple):
    """An `Edge` in the numbers of one precision."""

    state: int
    side: int
    limit: Any
    slack: Any


def fused(value: Any, factor: Any, other: Any) -> Any:
    """value + factor * other, in one operation. A factor of 0.0 costs nothing."""
    if is_zero(factor) or is_zero(other):
        return value
    if isinstance(value, Tensor) and isinstance(factor, Tensor):
        if isinstance(other, Tensor):
            return torch.addcmul(value, factor, other)
        return torch.add(value, factor, alpha=other)
    if isinstance(value, Tensor) and isinstance(other, Tensor):
        return torch.add(value, other, alpha=factor)
    return value + factor * other


def heun_step(
    state: Sequence[Any],
    before: Field,
    field: Callable[[Sequence[Any]], Field],
    dt: Any,
    kicks: Sequence[Any],
    barriers: Sequence[Barrier],
) -> tuple[list[Any], list[Any]]:
    """Euler's guess and the new state. `field` is the system at the end of the step.

    A step over a barrier stops on it. If the system pushes outwards there, the state is NaN.
    """
    increments = [dt, *kicks]
    old = [[f, *row] for f, row in zip(*before, strict=True)]
    guess = [_advanced(y, row, increments) for y, row in zip(state, old, strict=True)]
    after = [[f, *row] for f, row in zip(*field(_inside(guess, barriers)), strict=True)]
    changes = [
        [0.0 if a is b else b - a for a, b in zip(*rows, strict=True)]
        for rows in zip(old, after, strict=True)
    ]
    needed = [not all(map(is_zero, column)) for column in zip(*changes, strict=True)]
    halves = [
        increment * 0.5 if need else 0.0 for increment, need in zip(increments, needed, strict=True)
    ]
    new = _inside(
        [_advanced(y, row, halves) for y, row in zip(guess, changes, strict=True)], barriers
    )
    for i, side, limit, slack in barriers:
        push = after[i][0] * dt * side
        for g, kick in zip(after[i][1:], kicks, strict=True):
            push = push if is_zero(g) else push + (kick * g).abs()
        over = guess[i] > limit if side > 0 else guess[i] < limit
        new[i] = new[i].where(~(over & (push > slack)), math.nan)
    return guess, new


def _advanced(value: Any, entries: Iterable[Any], increments: Iterable[Any]) -> Any:
    for entry, increment in zip(entries, increments, strict=True):
        value = fused(value, entry, increment)
    return value


def _inside(state: Sequence[Any], barriers: Sequence[Barrier]) -> list[Any]:
    state = list(state)
    for i, side, limit, _ in barriers:
        state[i] = state[i].clamp_max(limit) if side > 0 else state[i].clamp_min(limit)
    return state


def step_slopes(slopes: Sequence[Slopes], dt: Any, kicks: Sequence[Any]) -> Slopes:
    """The Jacobian of f dt + g dB, from those of the drift and of each column of sigma."""
    total: dict[tuple[int, int], Any] = {}
    for part, increment in zip(slopes, [dt, *kicks], strict=True):
        for key, slope in part.items():
            total[key] = fused(total[key], slope, increment) if key in total else slope * increment
    return total


def finite_slope(slope: Any) -> Any:
    """A slope is taken as 0 at the single points where it has no value, such as sqrt(x) at 0."""
    return slope.where(slope.abs() < math.inf, 0.0)


def carry_doubled(vector: Sequence[Any], old: Slopes, new: Slopes) -> list[Any]:
    """Twice a linearised vector after a step, from the `step_slopes` at both its ends."""
    guess = list(vector)
    for (i, j), slope in old.items():
        guess[i] = fused(guess[i], slope, vector[j])
    doubled = [z + ahead for z, ahead in zip(vector, guess, strict=True)]
    for (i, j), slope in new.items():
        doubled[i] = fused(doubled[i], slope, guess[j])
    return doubled
