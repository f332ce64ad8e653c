"""Paths and their tangents at chosen steps, in the form that suits, whatever befalls a path.

The fast pass has no guards. A path that it loses is walked again in float64 with finer steps,
which mends a rare stiff place, an overflow and a 0/0. One that is lost again has escaped, and is
+-inf from the last step that resolved it; or it has left the equations' domain, and is NaN.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchfpk.compiled import simd
from torchfpk.compiled.heun import CompiledWalk
from torchfpk.expressions.algebra import Call
from torchfpk.paths.balance import BLOCK
from torchfpk.paths.derivatives import filled, functions, nodes
from torchfpk.paths.eager import EagerWalk
from torchfpk.paths.edges import find_edges
from torchfpk.paths.memory import memory
from torchfpk.paths.route import Route
from torchfpk.paths.schedule import schedule
from torchfpk.paths.scheme import HUGE
from torchfpk.problem import System
from torchfpk.runtime import backend, threads

COAST = 8  # steps, in which a path that is blowing up overflows
_FINER = 8  # times the moves, for a path that was lost
_CACHE_BYTES = 2**21  # of increments, which a thread draws and uses at once

_Form = CompiledWalk | EagerWalk
Inputs = Callable[[range], tuple[Tensor, Tensor]]
"""The starts and increments of some blocks of paths. The last block may be short."""


@dataclass(frozen=True, eq=False)
class Walked:
    values: Tensor  # (1 + tangents, looks, states, paths): the states, then each scaled tangent
    doomed: Tensor  # the paths that escape, by the end or while they coast beyond it


class Walk:
    """For paths of `steps` steps, which are looked at in `looks`, for some distinct states.

    `tangents` names noises, and needs every state. `paths` is about how many will be walked.
    `coast` and `finer` are those of `schedule`.
    """

    def __init__(
        self,
        system: System,
        dt: float,
        steps: int,
        like: Tensor,
        paths: int,
        looks: Iterable[int],
        states: Iterable[int] | None = None,
        tangents: Iterable[int] = (),
        coast: int = COAST,
        finer: int = 1,
    ) -> None:
        self._like, self._steps, looks = like.new_empty(0), steps, tuple(looks)
        self._route = route = Route(
            system,
            schedule(system, dt, steps, like.device, coast, finer),
            find_edges(system, steps * dt, like.device),
            looks,
            tuple(range(len(system.names)) if states is None else states),
            {k: memory(system.noises[k], dt, steps, looks) for k in tangents},
            watched=False,
        )
        self._finer = partial(schedule, system, dt, steps, like.device, coast, finer * _FINER)
        self._compiled = backend.compiled(
            "tangents" if route.memories else "paths",
            system.expressions is not None and like.device.type == "cpu",
            _repays(route, paths),
        )
        self._fast = self._form(route, like.dtype)

    def __call__(self, starts: Tensor, increments: Tensor) -> Walked:
        """From starts (states, paths) and increments (noises, steps, paths)."""
        shape = len(self._route.system.noises), self._steps, starts.shape[1]
        if len(starts) != len(self._route.system.names) or increments.shape != shape:
            raise ValueError(f"Starts {starts.shape} and increments {increments.shape} do not fit.")

        def part(blocks: range) -> tuple[Tensor, Tensor]:
            columns = slice(blocks.start * BLOCK, blocks.stop * BLOCK)
            return starts[:, columns].to(self._like), increments[..., columns].to(self._like)

        return self.drawing(part, starts.shape[1], None)

    def drawing(self, inputs: Inputs, paths: int, room: int | None = _CACHE_BYTES) -> Walked:
        """From inputs that are asked for a few blocks at a time, on any thread."""
        route, blocks = self._route, -(-paths // BLOCK)
        out = self._out(self._fast, self._like, paths)
        lost: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

        def run(part: range) -> None:
            first = part.start * BLOCK
            count = min(len(part) * BLOCK, paths - first)
            starts, increments = (given[..., :count] for given in inputs(part))
            ends = self._fast(starts, increments, out[..., first : part.stop * BLOCK])
            if not math.isfinite(ends.sum()):
                (which,) = (~ends.isfinite().all(0)).nonzero(as_tuple=True)
                lost[first] = which + first, starts[:, which], increments[..., which]

        if self._compiled:
            size = BLOCK * self._steps * len(route.system.noises) * out.element_size()
            batch = int(room / size) | 1 if room else None  # odd, so rows fall on different sets
            threads.spread(run, blocks, 1 + 2**10 // (self._steps * len(out) ** 2), batch)
        elif paths:
            run(range(blocks))
        out = out[..., :paths].contiguous()
        doomed = out.new_empty(0, dtype=torch.int64)
        if lost:
            in_order = (lost[first] for first in sorted(lost))
            which, *given = (torch.cat(parts, dim=-1) for parts in zip(*in_order, strict=True))
            if len(which):
                out[..., which], escaped = self._again(*(part.double() for part in given))
                doomed = which[escaped]
        return Walked(out, doomed)

    def _out(self, form: _Form, like: Tensor, paths: int) -> Tensor:
        route, padding = self._route, -paths % form.lanes
        shape = 1 + len(route.memories), len(route.looks), len(route.states)
        return simd.empty(like, *shape, paths + padding)

    def _form(self, route: Route, dtype: torch.dtype) -> _Form:
        if self._compiled:
            return CompiledWalk(route, dtype)
        return EagerWalk(route, dtype, self._like.device)

    @cached_property
    def _careful(self) -> _Form:
        return self._form(replace(self._route, schedule=self._finer(), watched=True), torch.float64)

    def _again(self, starts: Tensor, increments: Tensor) -> tuple[Tensor, Tensor]:
        """The values of paths that were lost, and which of them escape."""
        route, (size, paths) = self._route, starts.shape
        out, seen = self._out(self._careful, starts, paths), starts.new_empty(1 + 2 * size, paths)
        starts = _off_singularities(route.system, starts)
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
        start = route.system.initial
        centre = starts.new_tensor(start.weights @ start.means)[:, None]
        ends = torch.copysign(starts.new_tensor(math.inf), seen[1 : 1 + size] - centre)
        ends = ends.where(escaped, math.nan)[list(route.states)]
        gone = starts.new_tensor(route.looks)[:, None, None] > places[seen[0].long()]
        out[0], out[1:] = ends.where(gone, out[0]), out[1:].masked_fill(gone, 0.0)
        return out.to(self._like), escaped


def _repays(route: Route, paths: int) -> bool:
    """By rough seconds. The cache is left out, so that the same run always takes the same form."""
    tree = nodes(route.system)
    size = len(tree) + 20 * sum(isinstance(node, Call) for node in tree)
    compiling = (size / 1200) ** 2 * (1 + 1.5 * len(route.memories))
    walking = len(route.schedule.lengths) * len(tree) * (4e-6 + 5e-10 * paths)
    return compiling < 0.3 + walking * (1 + 6 * len(route.memories))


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
    """Bring periodic states into their period, in place, in (looks, states, paths)."""
    for row, state in enumerate(states):
        if state in system.circles:
            (low, high), angle = system.circles[state], values[:, row]
            turns = ((angle - low) / (high - low)).floor_().nan_to_num_(0, 0, 0)
            turned = angle.sub(turns, alpha=high - low)
            last = torch.nextafter(angle.new_tensor(high), angle.new_tensor(low))
            angle.copy_(turned.clamp(angle.new_tensor(low), last).where(turned.isfinite(), turned))
    return values
