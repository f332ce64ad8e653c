"""A reproducible set of paths, produced in chunks of bounded memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.paths.clock import Clock
from torchfpk.paths.eager import State
from torchfpk.paths.heun import heun
from torchfpk.problem import System
from torchfpk.runtime import distributed
from torchfpk.sampling.draws import BLOCK, Draws
from torchfpk.sampling.integrator import COAST, Walk, Walked, wrap

_CHUNK_BYTES = 2**28
_KEEP_BYTES = 2**26
_DEVICE_SHARE = 1 / 16  # of its memory, for a chunk's increments and records
_MODE_VALUES = 160  # per state and noise: the tangent's modes, and their temporaries


@dataclass(frozen=True, eq=False)
class Chunk:
    """Consecutive paths of an ensemble. They are drawn when they are first needed."""

    ensemble: "Ensemble"
    blocks: range
    done: float  # the fraction of this rank's paths that ends with this chunk

    @property
    def first(self) -> int:
        """The index of its first path."""
        return self.blocks.start * BLOCK

    @property
    def count(self) -> int:
        return min(len(self.blocks) * BLOCK, self.ensemble.samples - self.first)

    @cached_property
    def _drawn(self) -> list[Tensor]:
        return [draw[..., : self.count] for draw in self.ensemble.drawn(self.blocks)]

    @property
    def starts(self) -> Tensor:
        """(states, paths)"""
        return self._drawn[0]

    @property
    def increments(self) -> Tensor:
        """(noises, steps, paths)"""
        return self._drawn[1]

    @property
    def path(self) -> Iterator[State]:
        """The state at each step."""
        return heun(self.ensemble.system, self.starts, self.increments, self.ensemble.clock.dt)


class Ensemble:
    """`samples` paths of a system. Each rank walks its own share of them."""

    def __init__(
        self,
        system: System,
        clock: Clock,
        samples: int,
        seed: int,
        dtype: torch.dtype,
        device: torch.device,
        balanced: bool = False,
        reused: bool = False,
    ) -> None:
        limits.require(
            samples * clock.steps * len(system.names),
            limits.PATH_WORK,
            "updates of a state along the paths",
            "Lower samples or reference.samples, or end the run sooner.",
        )
        self.system, self.clock, self.samples = system, clock, samples
        self.seed, self.dtype, self.device = seed, dtype, device
        self.draws = Draws(system, clock, seed, dtype, device, balanced)
        size = samples * clock.steps * len(system.noises) * dtype.itemsize
        self._keep = reused and size <= _KEEP_BYTES
        self._kept: dict[range, list[Tensor]] = {}
        self._walks: dict[object, Walk] = {}

    def at(self, chunk: Chunk, steps: Sequence[int], states: Sequence[int]) -> Tensor:
        """Some states of a chunk at some increasing steps, (steps, states, paths), wrapped."""
        return self.walk(chunk, steps, states).values[0]

    def walk(
        self,
        chunk: Chunk,
        steps: Sequence[int],
        states: Sequence[int],
        coast: int = COAST,
        tangents: tuple[int, ...] = (),
    ) -> Walked:
        """`at`, with the paths that escape by `coast` steps after the end, and some tangents."""
        key, clock = (tuple(steps), tuple(states), tangents, coast), self.clock
        if key not in self._walks:
            like = torch.empty(0, dtype=self.dtype, device=self.device)
            self._walks[key] = Walk(self.system, clock.dt, clock.steps, like, self.samples, *key)
        if self._keep:
            walked = self._walks[key](chunk.starts, chunk.increments)
        else:
            walked = self._walks[key].drawing(
                lambda part: self.draws(chunk.blocks[part.start : part.stop]), chunk.count
            )
        wrap(self.system, walked.values[0], states)
        return walked

    def drawn(self, blocks: range) -> list[Tensor]:
        """Their starts and increments, which a small ensemble that is reused keeps."""
        found = self._kept.get(blocks) or list(self.draws(blocks))
        if self._keep:
            self._kept[blocks] = found
        return found

    def chunks(self, cpu_paths: int = 2**15) -> Iterator[Chunk]:
        """The same paths on every call. `cpu_paths` is the chunk that suits the caller's cache."""
        system, clock = self.system, self.clock
        noises, states = len(system.noises), len(system.names)
        values = noises * clock.steps + states * (1 + noises) * clock.records
        if self.device.type == "cuda":
            room = torch.cuda.get_device_properties(self.device).total_memory * _DEVICE_SHARE
            paths = int(room / ((values + _MODE_VALUES * states * noises) * self.dtype.itemsize))
        else:
            paths = min(cpu_paths, _CHUNK_BYTES // (values * self.dtype.itemsize))
        stride = max(1, paths // BLOCK)
        mine = distributed.share(-(-self.samples // BLOCK))
        for start in mine[::stride]:
            blocks = range(start, min(start + stride, mine.stop))
            yield Chunk(self, blocks, (blocks.stop - mine.start) / len(mine))
