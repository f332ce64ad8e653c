"""The memory tangent D along sample paths.

    D_k(t) = integral over (0, t) of Psi(t, s) g_k(Y(s), s) K_k(t - s) ds

K is the noise's autocovariance, and Psi the flow of the linearised equation, noise included. D can
grow from zero like a root of t, which no interpolation in time can follow, so it is handed on over
the noise's `tangent_scale`: the *scaled* tangent starts at g_k, is smooth, and for white noise is
g_k at all times.

Each mode of the kernel is a vector that is carried by products with the sparse Jacobian. No
matrix is formed or inverted, so the cost is linear in the steps and in the Jacobian's entries.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchfpk.noise.base import Noise
from torchfpk.paths.clock import Clock
from torchfpk.paths.derivatives import Jacobian, differentiate, filled, functions, is_zero
from torchfpk.paths.heun import State
from torchfpk.problem import Entry, System

_VALUES_AT_ONCE = 2**16  # per state; Jacobians are taken for many steps in one pass


@dataclass(frozen=True, eq=False)
class Record:
    """A chunk of paths at one recorded time."""

    index: int
    time: Tensor  # ()
    states: State
    tangents: list[State]  # the scaled tangent of each noise
    columns: list[list[Entry]]  # of sigma
    jacobians: tuple[Jacobian, Jacobian]  # of f dt + g dB, at both ends of the step that led here


def carry_doubled(modes: State, guess: State, old: Jacobian, new: Jacobian) -> None:
    """One step of Heun's method for linearised vectors, in place, which leaves twice the result."""
    untouched = set(range(len(modes)))
    for (i, j), slope in old.items():
        torch.addcmul(modes[i] if i in untouched else guess[i], slope, modes[j], out=guess[i])
        untouched.discard(i)
    for i in untouched:
        guess[i].copy_(modes[i])
    for z, ahead in zip(modes, guess, strict=True):
        z.add_(ahead)
    for (i, j), slope in new.items():
        modes[i].addcmul_(slope, guess[j])


class _Memory:
    """The modes of one noise: for each state a tensor (modes, paths)."""

    def __init__(self, noise: Noise, clock: Clock, like: State) -> None:
        kernel = noise.kernel(clock.steps, clock.dt)
        self._noise, self._kernel, self._dt = noise, kernel, clock.dt
        dtype = like[0].dtype.to_complex() if np.iscomplexobj(kernel.decay) else like[0].dtype
        # A step leaves twice the modes, which saves an operation; `decay` carries the half.
        self._decay, self._inner, self._oldest = (
            like[0].new_tensor(array, dtype=dtype)[:, None]
            for array in (kernel.decay / 2, kernel.inner, kernel.oldest)
        )
        self._doubled = [self._decay.new_zeros(len(kernel.decay), len(y)) for y in like]
        self._guess = [torch.empty_like(modes) for modes in self._doubled]

    def advance(self, step: int, column: Sequence[Entry], old: Jacobian, new: Jacobian) -> None:
        """Take in the noise's column at `step`, then follow Heun's method to the next step."""
        weights = self._inner if step else self._oldest
        for z, entry in zip(self._doubled, column, strict=True):
            z.mul_(self._decay)
            if isinstance(entry, Tensor):
                z.addcmul_(weights, entry)
            elif entry:
                z.add_(weights, alpha=entry)
        carry_doubled(self._doubled, self._guess, old, new)

    def scaled(self, step: int, column: Sequence[Entry]) -> State:
        """The scaled tangent at `step` >= 1."""
        scale = self._kernel.unit / self._noise.tangent_scale(step * self._dt, step * self._dt)
        return [
            z.real.sum(0).mul_(scale / 2).add_(entry, alpha=scale * self._kernel.newest)
            for z, entry in zip(self._doubled, column, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class _Node:
    """The linearised system at one step."""

    time: Tensor
    states: State
    drift: Jacobian  # times dt
    columns: list[list[Entry]]  # of sigma
    slopes: list[Jacobian]  # of each column

    def jacobian(self, kicks: Tensor) -> Jacobian:
        """Jacobian of f dt + g dB, for increments (noises, paths)."""
        total = dict(self.drift)
        for k, slopes in enumerate(self.slopes):
            for key, slope in slopes.items():
                total[key] = slope * kicks[k] + total.get(key, 0.0)
        return total


def _linearised(system: System, path: Iterable[State], dt: float) -> Iterator[_Node]:
    path, first, batch = iter(path), 0, 1
    while states := list(islice(path, batch)):
        stacked = [torch.stack(component) for component in zip(*states, strict=True)]
        like = stacked[0]
        steps = torch.arange(first, first + len(states), dtype=torch.float64, device=like.device)
        times = (steps * dt).to(like)[:, None]
        (_, drift), *noises = (differentiate(f, times, stacked) for f in functions(system))
        drift = {key: slope * dt for key, slope in drift.items()}
        if not first:
            # A start at a point can sit where autograd meets 0 * inf, as in v * sqrt(abs(v)).
            drift = {key: slope.nan_to_num(0, math.inf, -math.inf) for key, slope in drift.items()}
        for row, state in enumerate(states):
            yield _Node(
                times[row, 0],
                state,
                {key: slope[row] for key, slope in drift.items()},
                [
                    [filled(g, like)[row] if isinstance(g, Tensor) else g for g in column]
                    for column, _ in noises
                ],
                [{key: slope[row] for key, slope in slopes.items()} for _, slopes in noises],
            )
        first, batch = first + len(states), max(1, _VALUES_AT_ONCE // like.shape[1])


def tangent_records(
    system: System, path: Iterable[State], increments: Tensor, clock: Clock, wanted: Iterable[int]
) -> Iterator[Record]:
    """States and scaled tangents at each recorded time. Noises not `wanted` get an empty list."""
    nodes = _linearised(system, path, clock.dt)
    old = next(nodes)
    wanted = set(wanted)
    memories = {
        k: _Memory(system.noises[k], clock, old.states)
        for k in wanted
        if not system.noises[k].white and not all(map(is_zero, old.columns[k]))
    }

    def record(step: int, node: _Node, jacobians: tuple[Jacobian, Jacobian]) -> Record:
        tangents: list[State] = [[] for _ in node.columns]
        for k in wanted:
            if step and k in memories:
                tangents[k] = memories[k].scaled(step, node.columns[k])
            else:
                tangents[k] = [filled(g, node.states[0]) for g in node.columns[k]]
        index = step // clock.stride
        return Record(index, node.time, node.states, tangents, node.columns, jacobians)

    yield record(0, old, ({}, {}))
    for step, new in enumerate(nodes):
        kicks = increments[:, step]
        jacobians = old.jacobian(kicks), new.jacobian(kicks)
        for k, memory in memories.items():
            memory.advance(step, old.columns[k], *jacobians)
        if (step + 1) % clock.stride == 0:
            yield record(step + 1, new, jacobians)
        old = new
