"""The paths and their tangents, step by step in torch.

This form runs on any device, and takes a drift or a sigma that is a callable. It never waits for
the device. compiled/heun.py does the same as machine code.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.evaluation import entry
from torchfpk.paths.edges import Edge
from torchfpk.paths.escapes import start_watch, watch
from torchfpk.paths.heun import step_slopes
from torchfpk.paths.schedule import Schedule
from torchfpk.paths.scheme import Move, PathScheme
from torchfpk.paths.tangent import Memory, Modes, State, linearised
from torchfpk.problem import Entry, System

_FUNCTIONS = {"erf": torch.erf, "log": torch.log}


@dataclass(frozen=True, eq=False)
class Integration:
    """What is to be integrated, and what is to be recorded of it.

    Either form is called with starts (n, paths), increments (noises, steps, paths), and `out`. It
    fills `out` (1 + memories, records, states, paths) with the states and each scaled tangent. It
    returns the last state (n, paths) or, if `watched`, what `escapes.watch` saw (1 + 2n, paths).
    """

    system: System
    schedule: Schedule
    edges: tuple[Edge, ...]
    recorded: tuple[int, ...]  # increasing knots, which are the steps unless those are split
    states: tuple[int, ...]  # distinct
    memories: Mapping[int, Memory]  # of the noises whose tangents are wanted
    watched: bool
    breakpoints: bool = False  # whether the states are recorded at these too

    def __post_init__(self) -> None:
        # Machine code would leave rows of `out` unwritten, or write beyond it.
        steps, size = len(self.schedule.arrivals) - 1, len(self.system.names)
        if (np.diff([-1, *self.recorded, steps + 1]) <= 0).any():
            raise ValueError(f"The steps to record must increase, from 0 to {steps}.")
        if len(set(self.states) & set(range(size))) < len(self.states):
            raise ValueError(f"The states must be distinct, from 0 to {size - 1}.")
        if self.memories and self.states != tuple(range(size)):
            raise ValueError("Tangents need every state.")

    @property
    def moves(self) -> np.ndarray:
        """The move that ends at each record."""
        at_steps = self.schedule.arrivals[list(self.recorded)]
        return np.union1d(at_steps, self.schedule.breaks) if self.breakpoints else at_steps

    @property
    def rows(self) -> np.ndarray:
        """For each move, the record that it ends at, or -1."""
        rows = np.full(len(self.schedule.lengths), -1)
        rows[self.moves] = np.arange(len(self.moves))
        return rows


class TorchHeun:
    """Carries out an `Integration`."""

    lanes = 1

    def __init__(self, task: Integration, dtype: torch.dtype, device: torch.device) -> None:
        self._task, self._rows, schedule = task, task.rows.tolist(), task.schedule
        self._times = torch.tensor(schedule.times, device=device)
        self._each_time = self._times.unbind()
        self._barriers = [edge.barrier(dtype) for edge in task.edges]
        self._scheme, self._entry = PathScheme(task.system, task.edges), cache(entry)
        self._lengths, self._shares = schedule.lengths.tolist(), schedule.shares.tolist()

    def __call__(self, starts: Tensor, increments: Tensor, out: Tensor) -> Tensor:
        task, last = self._task, list(starts)
        seen = start_watch(last) if task.watched else []

        def path() -> Iterator[State]:
            nonlocal last, seen
            shares = self._scheme.first_shares(last[0])
            for move, row in enumerate(self._rows):
                if move or shares:
                    guess, last, shares = self.step(move, last, shares, increments)
                    if task.watched:
                        seen = watch(seen, float(move), list(starts), guess, last)
                if row >= 0:
                    out[0, row] = torch.stack([last[i] for i in task.states])
                yield last

        states = path()
        if task.memories:
            self._tangents(states, starts, increments, out[1:])
        for _ in states:
            pass
        return torch.stack(seen or last)

    def step(
        self, move: int, state: Sequence[Tensor], shares: Sequence[Tensor], increments: Tensor
    ) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """One move, as `PathScheme.step` returns it. Autograd can follow it."""
        now = self._move(move, increments)
        return self._scheme.step(now, state, shares, self._barriers, _FUNCTIONS)

    def _move(self, move: int, increments: Tensor) -> Move:
        system, times = self._scheme.stepped, self._each_time[move : move + 2]

        def values(end: int, at: Sequence[Tensor], trees: Sequence[Sum]) -> list[Entry]:
            return [self._entry(tree)(times[end], at) for tree in trees]

        return Move(
            self._lengths[move],
            self._kicks(increments, move),
            float(self._task.schedule.deviations[move]),
            lambda end, at: system.drift(times[end], at),
            lambda end, at: system.sigma(times[end], at),
            values,
        )

    def _kicks(self, increments: Tensor, move: int) -> Sequence[Tensor]:
        step = int(self._task.schedule.steps[move])
        pairs = zip(increments[:, step], self._shares[move], strict=True)
        return [kick if share == 1 else kick * share for kick, share in pairs]

    def _tangents(
        self, path: Iterator[State], starts: Tensor, increments: Tensor, out: Tensor
    ) -> None:
        task, schedule, old = self._task, self._task.schedule, None
        modes = {k: Modes(memory, starts) for k, memory in task.memories.items()}
        to_the_end = islice(path, int(schedule.arrivals[-1]) + 1)
        for move, new in enumerate(linearised(task.system, self._times[1:], to_the_end)):
            if old is not None:
                dt, kicks = self._lengths[move], self._kicks(increments, move)
                slopes = [step_slopes(end.slopes, dt, kicks) for end in (old, new)]
                for k, own in modes.items():
                    own.advance(int(schedule.phases[move]), old.columns[k], *slopes)
            if (row := self._rows[move]) >= 0:
                for tangent, (k, own) in zip(out, modes.items(), strict=True):
                    tangent[row] = torch.stack(own.scaled(row, new.columns[k]))
            old = new
