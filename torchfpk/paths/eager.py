"""A walk as torch operations: for any device, and for a drift or a sigma that is a callable."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from torchfpk.paths import scheme
from torchfpk.paths.derivatives import Jacobian, differentiate, filled, functions
from torchfpk.paths.memory import Memory
from torchfpk.paths.route import Route
from torchfpk.paths.scheme import Barrier, Field, fused
from torchfpk.problem import Entry, System

State = list[Tensor]
"""One tensor per state, (paths,)."""

_CPU_VALUES = 2**16  # per state; Jacobians are taken for many steps in one pass
_DEVICE_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Node:
    """The linearised system at one time."""

    states: State
    columns: list[list[Entry]]  # of sigma
    slopes: list[Jacobian]  # of the drift, and of each column


def linearised(system: System, times: Tensor, path: Iterable[State]) -> Iterator[Node]:
    """Along a path, whose states are at `times`."""
    path, first, batch = iter(path), 0, 1
    values = _CPU_VALUES if times.device.type == "cpu" else _DEVICE_VALUES
    while states := list(islice(path, batch)):
        stacked = [torch.stack(component) for component in zip(*states, strict=True)]
        like, now = stacked[0], times[first : first + len(states), None]
        parts = [differentiate(function, now, stacked) for function in functions(system)]
        slopes = [{key: scheme.finite_slope(s) for key, s in part.items()} for _, part in parts]
        for row, state in enumerate(states):
            yield Node(
                state,
                [
                    [filled(g, like)[row] if isinstance(g, Tensor) else g for g in column]
                    for column, _ in parts[1:]
                ],
                [{key: slope[row] for key, slope in part.items()} for part in slopes],
            )
        first, batch = first + len(states), max(1, values // like.shape[1])


class _Modes:
    """Those of one noise: for each state a tensor (modes, paths)."""

    def __init__(self, memory: Memory, starts: Tensor) -> None:
        self._memory, self._weights = memory, starts.new_tensor(memory.weights)[..., None]
        self._partners = torch.tensor(memory.partners, device=starts.device)
        self._doubled = list(starts.new_zeros(len(starts), len(memory.partners), starts.shape[1]))

    def advance(self, phase: int, column: Sequence[Entry], *slopes: scheme.Slopes) -> None:
        if not len(self._partners):
            return
        own, other, intake = self._weights[phase]
        modes = [fused(z * own, g, intake) for z, g in zip(self._doubled, column, strict=True)]
        if self._memory.counted < len(self._partners):
            for z, before in zip(modes, self._doubled, strict=True):
                z.addcmul_(other, before[self._partners])
        self._doubled = scheme.carry_doubled(modes, *slopes)

    def scaled(self, row: int, column: Sequence[Entry]) -> State:
        old, new = self._memory.scales[row].tolist()
        sums = (z[: self._memory.counted].sum(0).mul_(old) for z in self._doubled)
        return [fused(total, g, new) for total, g in zip(sums, column, strict=True)]


class EagerWalk:
    """Follows a `Route`. It never waits for the device."""

    lanes = 1

    def __init__(self, route: Route, dtype: torch.dtype, device: torch.device) -> None:
        self._route, self._rows = route, route.rows.tolist()
        self._times = torch.tensor(route.schedule.times, device=device)
        self._barriers = [Barrier(e.state, e.side, *e.limits(dtype)) for e in route.edges]
        plan = route.schedule
        self._lengths, self._steps, self._shares, self._phases = (
            array.tolist() for array in (plan.lengths, plan.steps, plan.shares, plan.phases)
        )

    def __call__(self, starts: Tensor, increments: Tensor, out: Tensor) -> Tensor:
        route, last = self._route, list(starts)
        seen = scheme.start_watch(last) if route.watched else []

        def path() -> Iterator[State]:
            nonlocal last, seen
            times = self._times.unbind()
            for move, (dt, row) in enumerate(zip(self._lengths, self._rows, strict=True)):
                if move:
                    before = _field(route.system, times[move], last)
                    after = partial(_field, route.system, times[move + 1])
                    kicks = self._kicks(increments, move)
                    guess, last = scheme.heun_step(last, before, after, dt, kicks, self._barriers)
                    if route.watched:
                        seen = scheme.watch(seen, float(move), list(starts), guess, last)
                if row >= 0:
                    out[0, row] = torch.stack([last[i] for i in route.states])
                yield last

        states = path()
        if route.memories:
            self._tangents(states, starts, increments, out[1:])
        for _ in states:
            pass
        return torch.stack(seen or last)

    def _kicks(self, increments: Tensor, move: int) -> Sequence[Tensor]:
        pairs = zip(increments[:, self._steps[move]], self._shares[move], strict=True)
        return [kick if share == 1 else kick * share for kick, share in pairs]

    def _tangents(
        self, path: Iterator[State], starts: Tensor, increments: Tensor, out: Tensor
    ) -> None:
        route, old = self._route, None
        modes = {k: _Modes(memory, starts) for k, memory in route.memories.items()}
        moves = int(route.schedule.arrivals[-1]) + 1
        for move, new in enumerate(linearised(route.system, self._times[1:], islice(path, moves))):
            if old is not None:
                dt, kicks = self._lengths[move], self._kicks(increments, move)
                slopes = [scheme.step_slopes(node.slopes, dt, kicks) for node in (old, new)]
                for k, own in modes.items():
                    own.advance(self._phases[move], old.columns[k], *slopes)
            if (row := self._rows[move]) >= 0:
                for tangent, (k, own) in zip(out, modes.items(), strict=True):
                    tangent[row] = torch.stack(own.scaled(row, new.columns[k]))
            old = new


def _field(system: System, time: Tensor, state: Sequence[Tensor]) -> Field:
    return system.drift(time, state), system.sigma(time, state)
