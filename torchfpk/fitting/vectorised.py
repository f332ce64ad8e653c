"""A pass of the filter as machine code, with a set of parameters in each lane of its vectors."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchfpk.compiled import simd
from torchfpk.compiled.lowering import Lowering, Point
from torchfpk.compiled.matrices import Workspace
from torchfpk.compiled.simd import Pointer, Value
from torchfpk.fitting import kalman
from torchfpk.fitting.kalman import NODES, Belief, NoiseStep
from torchfpk.fitting.lanes import Filtered, Lane, stretches
from torchfpk.fitting.steps import FilterSteps
from torchfpk.paths.heun import Field
from torchfpk.problem import System

WIDTH = 8


class _LaneLowering(Lowering):
    """Each lane has numbers of its own. Every `Point` reads the same ones, in the same order."""

    def number(self, value: float) -> Value:
        self.numbers.append(value)
        return self._array[(len(self.numbers) - 1) * WIDTH]

    def field(self, state: Sequence[Value], forces: Pointer) -> Field:
        """An entry counts as 0 beyond the domain of its equation."""
        self.numbers = []
        row: Any = [forces[k * WIDTH] for k in range(self.forces)]
        point = Point(self, state, row)
        drift, *columns = ([_defined(point.entry(tree)) for tree in own] for own in self.columns)
        return drift, list(zip(*columns, strict=True))


def _defined(entry: Any) -> Any:
    return entry.where(entry.eq(entry), 0.0) if isinstance(entry, Value) else entry


class _Form(NamedTuple):
    """All that the code depends on."""

    equations: str
    modes: int
    turning: bool
    varying: tuple[int, ...]


_KERNELS: dict[_Form, tuple[simd.CompiledFunction, int]] = {}


def vectorised_pass(
    lanes: Sequence[Lane], steps: FilterSteps, varying: Sequence[int]
) -> list[Filtered]:
    """The lanes have banks of one size. A number such as 0 or 1 may give one a form of its own."""
    turning = any(lane.bank.turning for lane in lanes)
    groups: dict[_Form, list[tuple[int, Lowering]]] = defaultdict(list)
    traced = {system: _traced(system) for system in {lane.system for lane in lanes}}
    for index, lane in enumerate(lanes):
        text, lowering = traced[lane.system]
        groups[_Form(text, len(lane.bank.rates), turning, tuple(varying))].append((index, lowering))
    found: dict[int, Filtered] = {}
    for form, members in groups.items():
        if form not in _KERNELS:
            _KERNELS[form] = _kernel(lanes[members[0][0]].system, form)
        for first in range(0, len(members), WIDTH):
            own = members[first : first + WIDTH]
            indices, lowerings = zip(*own, *[own[-1]] * (WIDTH - len(own)), strict=True)
            filtered = _run(form, [lanes[index] for index in indices], lowerings, steps)
            found |= dict(zip(indices, filtered, strict=True))
    return [found[index] for index in range(len(lanes))]


def _traced(system: System) -> tuple[str, Lowering]:
    """The code of a system's equations, and their numbers."""
    program = simd.Program()
    array = program.array("numbers", "double", WIDTH)
    lowering = _LaneLowering(system, array)
    drift, sigma = lowering.field([array[i] for i in range(len(system.names))], array)
    entries = [str(entry) for row in (drift, *sigma) for entry in row]
    return "\n".join([program.text, *entries]), lowering


def _run(
    form: _Form, lanes: Sequence[Lane], lowerings: Sequence[Lowering], steps: FilterSteps
) -> list[Filtered]:
    kernel, scratch = _KERNELS[form]
    starts = [lane.start() for lane in lanes]
    start = _by_lane([np.concatenate([part.ravel() for part in own]) for own in starts])
    belief, found = _aligned(*start.shape), np.empty((steps.seen[-1], 2, WIDTH))
    kernel = kernel.bind(
        scratch=_aligned(scratch),
        start=start,
        belief=belief,
        numbers=_by_lane([lowering.numbers for lowering in lowerings]),
        errors=_by_lane([lane.errors for lane in lanes]),
        periods=lanes[0].periods(),
        states=np.ascontiguousarray(steps.observations.states, np.int64),
        values=np.ascontiguousarray(steps.observations.values, float),
        found=found,
    )
    for stretch in stretches(lanes, steps):
        kernel(
            count=len(stretch.kinds),
            kinds=stretch.kinds.astype(np.int64),
            lengths=stretch.lengths,
            seen=steps.seen[stretch.first :].astype(np.int64, copy=False),
            forces=_by_lane([lowering.table(stretch.nodes.ravel()) for lowering in lowerings]),
            **stretch.noise._asdict(),
        )
    parts = np.split(belief, np.cumsum([part.size for part in starts[0]])[:-1])
    last = [part.reshape(*like.shape, WIDTH) for part, like in zip(parts, starts[0], strict=True)]
    return [
        Filtered(found[:, 0, k], found[:, 1, k], Belief(*(part[..., k] for part in last)))
        for k in range(WIDTH)
    ]


def _by_lane(values: Sequence[Any]) -> np.ndarray:
    return np.ascontiguousarray(np.stack(values, -1), float)


def _aligned(*shape: int) -> np.ndarray:
    """Zeros, in which no vector straddles two lines of the cache."""
    raw = np.zeros(np.prod(shape) + WIDTH)
    return raw[-(raw.ctypes.data // 8) % WIDTH :][: len(raw) - WIDTH].reshape(shape)


def _kernel(system: System, form: _Form) -> tuple[simd.CompiledFunction, int]:
    """The code for one stretch, and the size of its scratch."""
    program = simd.Program()
    space, n, m = Workspace(program, WIDTH), len(system.names), form.modes
    kicks = NODES * len(system.noises)
    start, held, numbers, errors, forces, found, *tables = (
        program.array(name, "double", WIDTH)
        for name in ("start", "belief", "numbers", "errors", "forces", "found", *NoiseStep._fields)
    )
    lengths, values, periods = (
        program.array(a, "double") for a in ("lengths", "values", "periods")
    )
    kinds, seen, states = (program.array(name, "i64") for name in ("kinds", "seen", "states"))
    lowering = _LaneLowering(system, numbers)
    shapes = (n, 1), (n, n), (m, 1), (n, m), (m, m)
    offsets = np.cumsum([0, *(rows * columns for rows, columns in shapes)]).tolist()
    places = [held + offset * WIDTH for offset in offsets[:-1]]
    belief = Belief(*map(space.at, places, shapes))

    def keep(parts: Sequence[Any]) -> None:
        for place, part in zip(places, parts, strict=True):
            space.write(place, part)

    for step in program.range(0, program.integer("count")):
        kind = kinds[step]
        dt = lengths[kind]
        with program.when(dt.eq(0.0)):
            space.write(held, space.at(start, (offsets[-1], 1)))
        with program.when(dt > 0.0):
            sizes = (kicks, m), (kicks, m), (kicks, kicks), (m, 1), (m, 1)
            noise = NoiseStep(
                *(
                    space.at(table + kind * (size[0] * size[1] * WIDTH), size)
                    for table, size in zip(tables, sizes, strict=True)
                )
            )

            def field(node: int, at: Sequence[Value], step: Value = step) -> Field:
                return lowering.field(
                    at, forces + (step * NODES + node) * (lowering.forces * WIDTH)
                )

            noise = noise if form.turning else noise._replace(other=None)
            keep(
                [
                    part.stored()
                    for part in kalman.predict(belief, noise, field, dt, form.varying, space)
                ]
            )
        for k in program.range(seen[step], seen[step + 1]):
            i = states[k]
            period = periods[i * 2], periods[i * 2 + 1]
            updated, *both = kalman.update(belief, i, values[k], errors[i * WIDTH], period, space)
            for place, part in enumerate(both):
                found[(k * 2 + place) * WIDTH] = part.entry(0, 0)
            keep(updated)
    return program.compile(), space.size
