"""An `Integration` as machine code. It takes one vector of paths at a time from start to end."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from operator import add, mul
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import elementary, simd
from torchfpk.compiled.lowering import Lowering, Point
from torchfpk.compiled.simd import LANES, Pointer, Register, Value
from torchfpk.expressions.algebra import Sum
from torchfpk.paths import escapes, heun
from torchfpk.paths.edges import Edge
from torchfpk.paths.filippov import switch_trees
from torchfpk.paths.heun import Slopes, fused
from torchfpk.paths.integration import Integration
from torchfpk.paths.scheme import Move, PathScheme
from torchfpk.problem import Expressions, System

_Carry = Callable[[list[Value]], list[Value]]


class CompiledHeun:
    """Runs on one thread. `out` must have room for whole vectors of paths."""

    def __init__(self, task: Integration, dtype: torch.dtype) -> None:
        schedule, real, size = task.schedule, np.dtype(f"f{dtype.itemsize}"), len(task.system.names)
        self.lanes = _lanes(size, dtype)
        kinds = tuple((k, m.counted < len(m.partners)) for k, m in task.memories.items())
        kernel, lowering = _kernel(task.system, task.edges, kinds, task.watched, dtype, self.lanes)
        slots = np.full(size, -1)
        slots[list(task.states)] = range(len(task.states))
        reals = {
            "numbers": lowering.numbers,
            "table": lowering.table(schedule.times),
            "spans": np.c_[schedule.lengths, schedule.deviations, schedule.shares],
        }
        wholes = {"events": np.c_[schedule.steps, task.rows, schedule.phases], "slots": slots}
        counts = {"moves": len(schedule.lengths), "last_move": schedule.arrivals[-1]}
        self._scratch = 0
        for k, memory in task.memories.items():
            modes = len(memory.partners)
            reals[f"weights{k}"] = memory.weights
            reals[f"scales{k}"], wholes[f"partners{k}"] = memory.scales, memory.partners
            counts |= {
                f"modes{k}": modes,
                f"counted{k}": memory.counted,
                f"offset{k}": self._scratch,
            }
            self._scratch += 2 * modes * size * self.lanes
        with np.errstate(over="ignore"):
            self._kernel = kernel.bind(
                **{name: np.ascontiguousarray(array, real) for name, array in reals.items()},
                **{name: np.ascontiguousarray(array, np.int64) for name, array in wholes.items()},
                **counts,
            )
        self._ends = 1 + 2 * size if task.watched else size

    def __call__(self, starts: Tensor, increments: Tensor, out: Tensor) -> Tensor:
        paths = starts.shape[1]
        starts, increments = (simd.whole_vectors(t, self.lanes) for t in (starts, increments))
        ends = starts.new_empty(self._ends, starts.shape[1])
        tensors = {"starts": starts, "increments": increments, "out": out, "ends": ends}
        strides = {
            f"{name}{axis}": stride
            for name, tensor in tensors.items()
            for axis, stride in enumerate(tensor.stride())
        }
        scratch = starts.new_empty(self._scratch)
        self._kernel(paths=starts.shape[1], scratch=scratch, **tensors, **strides)
        return ends[:, :paths]


def _lanes(size: int, dtype: torch.dtype) -> int:
    """A step of few states is one long chain, so more registers of paths take it together."""
    return 2 * LANES if dtype == torch.float32 and size <= 4 else LANES


class _Strided:
    """A tensor that is an argument, with its strides."""

    def __init__(self, program: simd.Program, name: str, kind: str, lanes: int, axes: int) -> None:
        self._data = program.array(name, kind, lanes)
        self._strides = [program.integer(f"{name}{axis}") for axis in range(axes - 1)]

    def at(self, *index: Any) -> Pointer:
        return self._data + sum(map(Value.__mul__, self._strides, index), index[-1])


class _ModeWriter:
    """The part of a program that carries the modes of one noise."""

    def __init__(
        self, program: simd.Program, kind: str, lanes: int, size: int, k: int, turns: bool
    ) -> None:
        self._program, self._lanes, self._size, self._turns = program, lanes, size, turns
        self._weights, self._scales = (
            program.array(f"{n}{k}", kind) for n in ("weights", "scales")
        )
        self._partners, self._count = (
            program.array(f"partners{k}", "i64"),
            program.integer(f"modes{k}"),
        )
        self._counted = program.integer(f"counted{k}")
        self._modes = program.array("scratch", kind, lanes) + program.integer(f"offset{k}")

    def clear(self) -> None:
        for row in self._program.range(0, self._count * self._size):
            self._modes[row * self._lanes] = 0.0

    def advance(self, move: Value, phase: Value, column: list[Any], carry: _Carry) -> None:
        source, target, width = self._half(move - 1), self._half(move), self._size * self._lanes
        for mode in self._program.range(0, self._count):
            own, other, intake = (
                self._weights[(phase * 3 + k) * self._count + mode] for k in range(3)
            )
            vector = [source[mode * width + i * self._lanes] * own for i in range(self._size)]
            vector = [fused(z, g, intake) for z, g in zip(vector, column, strict=True)]
            if self._turns:
                partner = source + self._partners[mode] * width
                vector = [z + partner[i * self._lanes] * other for i, z in enumerate(vector)]
            for i, z in enumerate(carry(vector)):
                target[mode * width + i * self._lanes] = z

    def scaled(self, move: Value, row: Value, column: list[Any]) -> list[Value]:
        sums = [Register(self._program.value(0, self._modes.kind, self._lanes)) for _ in column]
        for mode in self._program.range(0, self._counted):
            vector = self._half(move) + mode * (self._size * self._lanes)
            _assign(sums, [total.get() + vector[i * self._lanes] for i, total in enumerate(sums)])
        old, new = self._scales[row * 2], self._scales[row * 2 + 1]
        return [fused(z.get() * old, g, new) for z, g in zip(sums, column, strict=True)]

    def _half(self, move: Value) -> Pointer:
        """The modes after a move. Those of complex pairs could not be updated in place."""
        if not self._turns:
            return self._modes
        return self._modes + (~move & 1) * self._count * (self._size * self._lanes)


def _carrier(size: int, old: Slopes, new: Slopes) -> _Carry:
    """For a few states, one matrix for the whole step takes the fewest operations on each mode."""
    sparse = partial(heun.carry_doubled, old=old, new=new)
    if size > 4 or size**2 >= len(old) + len(new) + size:
        return sparse
    columns = [sparse([float(i == j) for i in range(size)]) for j in range(size)]
    return lambda vector: [reduce(add, map(mul, vector, row)) for row in zip(*columns, strict=True)]


class _Equations:
    """Those of one move, at its start (0) and its end (1)."""

    def __init__(self, lowering: Lowering, given: Expressions, rows: Sequence[Pointer]) -> None:
        self._lowering, self._given, self._rows = lowering, given, rows
        self._points: dict[tuple[int | Value, ...], Point] = {}
        self._entries: dict[tuple[Point | None, int], Any] = {}

    def point(self, end: int, at: Sequence[Value]) -> Point:
        return self._points.setdefault((end, *at), Point(self._lowering, at, self._rows[end]))

    def values(self, end: int, at: Sequence[Value], trees: Sequence[Sum]) -> list[Any]:
        """A constant is the same value at both ends, which tells a step that it does not change."""
        point = self.point(end, at)
        keys = [(point if tree.terms else None, id(tree)) for tree in trees]
        for key, tree in zip(keys, trees, strict=True):
            if key not in self._entries:
                self._entries[key] = point.entry(self._lowering.lowered[tree])
        return [self._entries[key] for key in keys]

    def drift(self, end: int, at: Sequence[Value]) -> list[Any]:
        return self.values(end, at, self._given.drift)

    def sigma(self, end: int, at: Sequence[Value]) -> list[list[Any]]:
        return [self.values(end, at, row) for row in self._given.sigma]


@lru_cache(maxsize=32)
def _kernel(
    system: System,
    edges: tuple[Edge, ...],
    memories: tuple[tuple[int, bool], ...],
    watched: bool,
    dtype: torch.dtype,
    lanes: int,
) -> tuple[simd.CompiledFunction, Lowering]:
    """`memories` holds each noise whose tangent is wanted, and whether it has complex modes."""
    program, kind, size = simd.Program(), simd.KINDS[dtype], len(system.names)
    noises, scheme = len(system.noises), PathScheme(system, edges)
    given, switches = scheme.stepped.expressions, scheme.stepped.switches
    assert given
    others = switch_trees(switches) if switches else given.drift * bool(scheme.ito_noises)
    sides = len(switches.levels) if switches else 0
    lowering = Lowering(system, program.array("numbers", kind), others, sides)
    starts, increments, out, ends = (
        _Strided(program, name, kind, lanes, axes)
        for name, axes in (("starts", 2), ("increments", 3), ("out", 4), ("ends", 2))
    )
    table, spans = (program.array(name, kind) for name in ("table", "spans"))
    events, slots = (program.array(name, "i64") for name in ("events", "slots"))
    paths, moves, last_move = map(program.integer, ("paths", "moves", "last_move"))
    modes = {k: _ModeWriter(program, kind, lanes, size, k, turns) for k, turns in memories}

    for column in program.range(0, paths, lanes):
        start = [starts.at(i, column)[0] for i in range(size)]
        state = [Register(y) for y in start]
        seen = [Register(value) for value in escapes.start_watch(start)] if watched else []
        held = [Register(share) for share in scheme.first_shares(start[0])]
        for own in modes.values():
            own.clear()
        for move in program.range(0, moves):
            dt, deviation, *shares = (spans[move * (2 + noises) + k] for k in range(2 + noises))
            step, row, phase = (events[move * 3 + k] for k in range(3))
            kicks = []
            for k, share in enumerate(shares):
                kicks.append(increments.at(k, step, column)[0] * share)
                increments.at(k, step, column).prefetch(lanes)
            now, later = (table + (move + k) * lowering.forces for k in (0, 1))
            old = [y.get() for y in state]
            equations = _Equations(lowering, given, (now, later))
            here = equations.point(0, old)
            guess, new, taken = scheme.step(
                Move(dt, kicks, deviation, equations.drift, equations.sigma, equations.values),
                old,
                [share.get() for share in held],
                [edge.barrier(dtype, lowering.number) for edge in edges],
                elementary.UNARY,
            )
            _assign(held, taken)
            _assign(state, new)
            if watched:
                known = [value.get() for value in seen]
                _assign(seen, escapes.watch(known, move.cast("sitofp", kind), start, guess, new))
            there = Point(lowering, new, later)
            if modes:
                slopes = [heun.step_slopes(p.slopes(), dt, kicks) for p in (here, there)]
                carry = _carrier(size, *slopes)
                with program.when(move <= last_move):
                    for k, own in modes.items():
                        own.advance(move, phase, [g[k] for g in equations.sigma(0, old)], carry)
            with program.when(row >= 0):
                for i, y in enumerate(new):
                    # A branch for each state would be slow to compile, so the rest go to `ends`.
                    wanted = out.at(0, row, slots[i], column)
                    _put(wanted.where(slots[i] >= 0, ends.at(0, column)), y)
                for group, (k, own) in enumerate(modes.items(), start=1):
                    sigma = [there.entry(tree) for tree in lowering.columns[1 + k]]
                    for i, value in enumerate(own.scaled(move, row, sigma)):
                        _put(out.at(group, row, i, column), value)
        for i, last in enumerate(seen or state):
            ends.at(i, column)[0] = last.get()
    return program.compile(), lowering


def _put(place: Pointer, value: Value) -> None:
    """Rows lie too far apart for the processor to foresee that the next vector's place is due."""
    place[0] = value
    place.prefetch(place.lanes)


def _assign(variables: list[Register], values: list[Value]) -> None:
    for variable, value in zip(variables, values, strict=True):
        variable.set(value)
