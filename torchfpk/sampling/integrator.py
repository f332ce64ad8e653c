"""The one way from starts and increments to paths and tangents, in the form that suits.

The fast pass has no guards. A path that it loses is integrated again in float64 with finer steps,
which cures a rare stiff place, an overflow and a 0/0. One that is lost again has escaped, and is
+-inf from the last step that resolved it; or it has left the equations' domain, and is NaN.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import simd
from torchfpk.compiled.heun import CompiledHeun
from torchfpk.expressions.algebra import Call
from torchfpk.paths.clock import Clock
from torchfpk.paths.derivatives import filled, functions, nodes
from torchfpk.paths.edges import find_edges
from torchfpk.paths.escapes import HUGE
from torchfpk.paths.integration import Integration, TorchHeun
from torchfpk.paths.normals import BLOCK
from torchfpk.paths.schedule import schedule
from torchfpk.paths.tangent import memory
from torchfpk.problem import System
from torchfpk.runtime import backend, threads
from torchfpk.sampling.quantities import along_paths, states_behind

OVERRUN = 8  # steps beyond the end, in which a path that is blowing up overflows
_FINER = 8  # times the moves, for a path that was lost
_CACHE_BYTES = 2**21  # of increments, which a thread draws and uses at once

_Form = CompiledHeun | TorchHeun


@dataclass(frozen=True, eq=False)
class Trajectories:
    """What was recorded of some paths."""

    values: Tensor  # (1 + tangents, records, states, paths): the states, then each scaled tangent
    escaping: Tensor  # the numbers of the paths that escape, by the end or while they overrun it

    @property
    def states(self) -> Tensor:
        return self.values[0]


class Integrator:
    """Records some distinct `states` at some increasing `steps`: by default all, at each record.

    `tangents` names noises, and needs every state. `samples` is about how many paths there will
    be. `overrun` and `finer` are those of `schedule`. With `breakpoints`, plain paths are also
    recorded wherever a step is split. Periodic states are not wrapped.

    `states` are numbered as the system's `labels`, so those of plain paths may be quantities.

    With `splits`, which are those of `schedule`, the increments go from knot to knot, and `steps`
    counts knots.
    """

    def __init__(
        self,
        system: System,
        clock: Clock,
        like: Tensor,
        steps: Iterable[int] | None = None,
        states: Iterable[int] | None = None,
        tangents: Iterable[int] = (),
        *,
        samples: int = 100_000,
        overrun: int = OVERRUN,
        finer: int = 1,
        breakpoints: bool = False,
        splits: tuple[float, ...] = (),
    ) -> None:
        self._like, self._steps = like.new_empty(0), clock.steps + len(splits)
        recorded = tuple(clock.record_steps if steps is None else steps)
        scheduled = partial(
            schedule, system, clock.dt, clock.steps, like.device, overrun, splits=splits
        )
        size, self._trees = len(system.names), list(system.quantities.values())
        self._shown = kept = tuple(range(size) if states is None else states)
        if size <= max(kept, default=0) < size + len(self._trees):
            kept = states_behind(kept, size, self._trees)
        moves = scheduled(finer)
        places = moves.places[moves.arrivals.take(np.array(recorded, int), mode="clip")].tolist()
        self.task = task = Integration(
            system,
            moves,
            find_edges(system, clock.steps * clock.dt, like.device),
            recorded,
            kept,
            {k: memory(system.noises[k], clock.dt, clock.steps, places) for k in tangents},
            watched=False,
            breakpoints=breakpoints,
        )
        self.places = task.schedule.places[task.moves]  # of the records, in steps
        self.times = task.schedule.times[task.moves + 1]
        self._finer = partial(scheduled, finer * _FINER)
        self._compiled = backend.compiled(
            "tangents" if task.memories else "paths",
            system.expressions is not None and like.is_cpu,
            _repays(task, samples),
        )
        self._fast = self._form(task, like.dtype)

    def __call__(self, starts: Tensor, increments: Tensor) -> Trajectories:
        """From starts (states, paths) and increments (noises, steps, paths).

        The increments may be those of a clock with 2, 4, ... times the steps. They are then added
        up, so that two integrators follow the same noise, and differ by their steps' bias.
        """
        system, paths = self.task.system, starts.shape[1]
        while increments.shape[1] > self._steps and increments.shape[1] % 2 == 0:
            increments = increments[:, 0::2] + increments[:, 1::2]
        shape = len(system.noises), self._steps, paths
        if len(starts) != len(system.names) or increments.shape != shape:
            raise ValueError(f"Starts {starts.shape} and increments {increments.shape} do not fit.")

        def part(own: range) -> tuple[Tensor, Tensor]:
            columns = slice(own.start, own.stop)
            return starts[:, columns].to(self._like), increments[..., columns].to(self._like)

        return self.drawing(part, paths, None)

    def drawing(
        self,
        inputs: Callable[[range], tuple[Tensor, Tensor]],
        paths: int,
        room: int | None = _CACHE_BYTES,
    ) -> Trajectories:
        """From starts and increments that are asked for a few blocks at a time, on any thread."""
        task, blocks = self.task, -(-paths // BLOCK)
        out = self._out(self._fast, self._like, paths)
        lost: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

        def run(part: range) -> None:
            first, stop = part.start * BLOCK, part.stop * BLOCK
            starts, increments = (each[..., : paths - first] for each in inputs(range(first, stop)))
            ends = self._fast(starts, increments, out[..., first:stop])
            if not math.isfinite(ends.sum()):
                (which,) = (~ends.isfinite().all(0)).nonzero(as_tuple=True)
                lost[first] = which + first, starts[:, which], increments[..., which]

        if self._compiled:
            size = BLOCK * self._steps * len(task.system.noises) * out.element_size()
            batch = int(room / size) | 1 if room else None  # odd, so rows fall on different sets
            threads.spread(run, blocks, 1 + 2**10 // (self._steps * len(out) ** 2), batch)
        elif paths:
            run(range(blocks))
        out = out[..., :paths].contiguous()
        escaping = out.new_empty(0, dtype=torch.int64)
        if lost:
            in_order = (lost[first] for first in sorted(lost))
            which, *given = (torch.cat(parts, dim=-1) for parts in zip(*in_order, strict=True))
            if len(which):
                out[..., which], escaped = self._again(*(part.double() for part in given))
                escaping = which[escaped]
        return Trajectories(out if self._shown == task.states else self._labelled(out), escaping)

    def _labelled(self, out: Tensor) -> Tensor:
        """The states and quantities that were asked for. A quantity sees an angle in its period."""
        system, kept, size = self.task.system, self.task.states, len(self.task.system.names)
        wrapped = wrap(system, out[0].clone(), kept) if system.circles else out[0]
        states = dict(zip(kept, wrapped.unbind(1), strict=True))
        times = torch.tensor(self.times[:, None], device=out.device)
        columns = [
            out[0, :, kept.index(k)]
            if k < size
            else along_paths(self._trees[k - size], times, states)
            for k in self._shown
        ]
        return torch.stack(columns, dim=1)[None]

    def _out(self, form: _Form, like: Tensor, paths: int) -> Tensor:
        task, padding = self.task, -paths % form.lanes
        shape = 1 + len(task.memories), len(self.places), len(task.states)
        return simd.empty(like, *shape, paths + padding)

    def _form(self, task: Integration, dtype: torch.dtype) -> _Form:
        if self._compiled:
            return CompiledHeun(task, dtype)
        return TorchHeun(task, dtype, self._like.device)

    @cached_property
    def _careful(self) -> _Form:
        return self._form(replace(self.task, schedule=self._finer(), watched=True), torch.float64)

    def _again(self, starts: Tensor, increments: Tensor) -> tuple[Tensor, Tensor]:
        """The values of paths that were lost, and which of them escape."""
        task, (size, paths) = self.task, starts.shape
        out, seen = self._out(self._careful, starts, paths), starts.new_empty(1 + 2 * size, paths)
        starts = _off_singularities(task.system, starts)
        careful, places = self._careful, starts.new_tensor(self._finer().places)
        parts: list[tuple[slice, Tensor]] = []

        def run(tiles: range) -> None:
            own = slice(tiles.start * careful.lanes, tiles.stop * careful.lanes)
            parts.append((own, careful(starts[:, own], increments[..., own], out[..., own])))

        tiles = -(-paths // careful.lanes)
        threads.spread(run, tiles, 4 if self._compiled else tiles)
        for own, part in parts:
            seen[:, own] = part
        out, escaped = out[..., :paths], (seen[1 + size :] >= HUGE).any(0)
        start = task.system.initial
        centre = starts.new_tensor(start.weights @ start.means)[:, None]
        ends = torch.copysign(starts.new_tensor(math.inf), seen[1 : 1 + size] - centre)
        ends = ends.where(escaped, math.nan)[list(task.states)]
        gone = starts.new_tensor(self.places)[:, None, None] > places[seen[0].long()]
        out[0], out[1:] = ends.where(gone, out[0]), out[1:].masked_fill(gone, 0.0)
        return out.to(self._like), escaped


def _repays(task: Integration, paths: int) -> bool:
    """By rough seconds. The cache is left out, so that the same run always takes the same form."""
    tree = nodes(task.system)
    size = len(tree) + 20 * sum(isinstance(node, Call) for node in tree)
    compiling = (size / 1200) ** 2 * (1 + 1.5 * len(task.memories))
    integrating = len(task.schedule.lengths) * len(tree) * (4e-6 + 5e-10 * paths)
    return compiling < 0.3 + integrating * (1 + 6 * len(task.memories))


def _off_singularities(system: System, starts: Tensor) -> Tensor:
    """Move a start by a hair if the equations are undefined there, and have a limit."""

    def sizes(points: Sequence[Tensor]) -> Tensor:
        time = starts.new_zeros(())
        entries = [filled(e, starts[0]) for f in functions(system) for e in f(time, points)]
        return torch.stack(entries).abs()

    uneven = torch.arange(2, len(starts) + 2).to(starts).sqrt()[:, None]
    hair = 1e-9 * uneven * (starts.abs() + 1e-3)
    here, near, far = (sizes(list(starts + k * hair)) for k in (0, 1, 4))
    undefined = ~here.isfinite()
    return starts + hair * (undefined.any(0) & (~undefined | (near <= 1.5 * far)).all(0))


def wrap(system: System, values: Tensor, states: Iterable[int]) -> Tensor:
    """Bring periodic states into their period, in place, in (records, states, paths)."""
    for row, state in enumerate(states):
        if state in system.circles:
            (low, high), angle = system.circles[state], values[:, row]
            turns = ((angle - low) / (high - low)).floor_().nan_to_num_(0, 0, 0)
            turned = angle.sub(turns, alpha=high - low)
            last = torch.nextafter(angle.new_tensor(high), angle.new_tensor(low))
            angle.copy_(turned.clamp(angle.new_tensor(low), last).where(turned.isfinite(), turned))
    return values
