"""Heun's method for dY = f dt + g dB^H.

It is of second order in the drift. With noise that depends on the state it converges to the
pathwise solution, which is Stratonovich's at H = 1/2.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchfpk.problem import Entry, System

State = list[Tensor]
"""One tensor per state, (paths,)."""


def heun(system: System, starts: Tensor, increments: Tensor, dt: float) -> Iterator[State]:
    """The state at step 0, 1, ..., from starts (states, paths) and dB (noises, steps, paths)."""
    steps = increments.shape[1]
    times = (torch.arange(steps + 1, dtype=torch.float64, device=starts.device) * dt).to(starts)
    state = list(starts)
    yield state
    now = times[0]
    sigma = system.sigma(now, state)
    constant = not any(isinstance(entry, Tensor) for row in sigma for entry in row)
    for step in range(steps):
        later, kicks = times[step + 1], increments[:, step].unbind()
        drift = system.drift(now, state)
        if not constant:
            sigma = system.sigma(now, state)
        guess = [
            _kick(_add(y, f, dt), row, kicks, 1.0)
            for y, f, row in zip(state, drift, sigma, strict=True)
        ]
        state = [
            _add(y, after - before, dt / 2)
            for y, before, after in zip(guess, drift, system.drift(later, guess), strict=True)
        ]
        if not constant:
            state = [
                _kick(y, [b - a for a, b in zip(before, after, strict=True)], kicks, 0.5)
                for y, before, after in zip(state, sigma, system.sigma(later, guess), strict=True)
            ]
        now = later
        yield state


def integrate(
    system: System,
    starts: Tensor,
    increments: Tensor,
    dt: float,
    steps: Sequence[int],
    states: Sequence[int],
) -> Tensor:
    """Some states at some increasing steps, (steps, states, paths), from the input of `heun`."""
    found = starts.new_empty(len(steps), len(states), starts.shape[1])
    rows = {step: row for row, step in enumerate(steps)}
    for step, state in enumerate(heun(system, starts, increments, dt)):
        if step in rows:
            torch.stack([state[i] for i in states], out=found[rows[step]])
    return found


def _add(value: Tensor, entry: Entry, weight: float) -> Tensor:
    return torch.add(value, entry, alpha=weight)


def _kick(value: Tensor, row: Sequence[Entry], kicks: Sequence[Tensor], weight: float) -> Tensor:
    """Add weight * row . kicks to a tensor that the caller has just made."""
    for entry, kick in zip(row, kicks, strict=True):
        if isinstance(entry, Tensor):
            value.addcmul_(entry, kick, value=weight)
        elif entry:
            value.add_(kick, alpha=weight * entry)
    return value
