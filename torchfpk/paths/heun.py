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
from torchfpk.paths.roots import Elementary, matched_distance

Field = tuple[Sequence[Any], Sequence[Sequence[Any]]]
"""The drift, and the rows of sigma."""

Slopes = Mapping[tuple[int, int], Any]


class Barrier(NamedTuple):
    """An `Edge` in the numbers of one precision."""

    state: int
    side: int
    limit: Any
    slack: Any
    root: bool
    closed: bool


class ItoNoise(NamedTuple):
    """Noises that act as they are at the start of a step, and the deviation of their kicks."""

    columns: tuple[int, ...]
    deviation: Any
    functions: Elementary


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
    ito: ItoNoise | None = None,
) -> tuple[list[Any], list[Any]]:
    """Euler's guess and the new state. `field` is the system at the end of the step.

    A step over a barrier stops on it. If the system pushes outwards there, the state is NaN.
    """
    increments, frozen = [dt, *kicks], {1 + k for k in ito.columns} if ito else set()
    old = [[f, *row] for f, row in zip(*before, strict=True)]
    guess = [advanced(y, row, increments) for y, row in zip(state, old, strict=True)]
    for i in sorted({barrier.state for barrier in barriers if barrier.root}):
        assert ito
        own = [barrier for barrier in barriers if barrier.state == i]
        guess[i] = _near_root(state[i], old[i], increments, own, ito)
    after = [[f, *row] for f, row in zip(*field(inside(guess, barriers)), strict=True)]
    changes = [
        [
            0.0 if a is b or k in frozen else b - a
            for k, (a, b) in enumerate(zip(*rows, strict=True))
        ]
        for rows in zip(old, after, strict=True)
    ]
    needed = [not all(map(is_zero, column)) for column in zip(*changes, strict=True)]
    halves = [
        increment * 0.5 if need else 0.0 for increment, need in zip(increments, needed, strict=True)
    ]
    new = inside(
        [advanced(y, row, halves) for y, row in zip(guess, changes, strict=True)], barriers
    )
    for i, side, limit, slack, root, _ in (barrier for barrier in barriers if barrier.closed):
        push = after[i][0] * side if root else after[i][0] * dt * side
        for g, kick in () if root else zip(after[i][1:], kicks, strict=True):
            push = push if is_zero(g) else push + (kick * g).abs()
        over = guess[i] > limit if side > 0 else guess[i] < limit
        new[i] = new[i].where(~(over & (push > slack)), math.nan)
    return guess, new


def _near_root(
    value: Any, row: Sequence[Any], increments: Sequence[Any], own: list[Barrier], ito: ItoNoise
) -> Any:
    """Euler's guess for one state, with a law that suits the nearer of its barriers."""
    rooted = [k - 1 in ito.columns and not is_zero(entry) for k, entry in enumerate(row)]
    mean = advanced(value, [0.0 if r else g for r, g in zip(rooted, row, strict=True)], increments)
    first, *others = (k for k, own_root in enumerate(rooted) if own_root)
    noise = advanced(
        increments[first] * row[first], (row[k] for k in others), (increments[k] for k in others)
    )
    limit, inwards = own[0].limit, -float(own[0].side)
    if len(own) > 1:
        limit = (mean * 0.0 + limit).where(mean * 2.0 < limit + own[1].limit, own[1].limit)
        inwards = (mean * 0.0 + 1.0).where(mean * 2.0 < own[0].limit + own[1].limit, -1.0)
    distance = (mean - limit) * inwards
    deviations = [row[k] * ito.deviation for k in (first, *others)]
    matched = matched_distance(distance, noise * inwards, deviations, ito.functions)
    outside = mean if all(barrier.closed for barrier in own) else mean + noise
    return (matched * inwards + limit).where(distance > 0, outside)


def advanced(value: Any, entries: Iterable[Any], increments: Iterable[Any]) -> Any:
    """value + the sum of entry * increment."""
    for entry, increment in zip(entries, increments, strict=True):
        value = fused(value, entry, increment)
    return value


def inside(state: Sequence[Any], barriers: Sequence[Barrier]) -> list[Any]:
    """A state that is stopped at each barrier beyond which the equations are undefined."""
    state = list(state)
    for i, side, limit, *_ in (barrier for barrier in barriers if barrier.closed):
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
