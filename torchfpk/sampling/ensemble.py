"""A reproducible set of paths, produced in chunks of bounded memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.paths.clock import Clock
from torchfpk.paths.normals import BLOCK
from torchfpk.problem import System
from torchfpk.runtime import distributed, monitor
from torchfpk.sampling.draws import Draws
from torchfpk.sampling.integrator import OVERRUN, Integrator, Trajectories, wrap

_CHUNK_BYTES = 2**28
_DEVICE_SHARE = 1 / 16  # of its memory, for a chunk's increments and records
_MODE_VALUES = 160  # per state and noise: the tangent's modes, and their temporaries


@dataclass(frozen=True, eq=False)
class Ensemble:
    """`samples` paths of a system, with the dtype and device of `like`."""

    system: System
    clock: Clock
    samples: int
    seed: int
    like: Tensor
    balanced: bool = False
    divided: bool = True  # among the ranks; or else each of them takes every path
    cpu_chunk: int = 2**15  # the paths that suit the cache, for what is done with them

    def __post_init__(self) -> None:
        limits.require(
            self.samples * self.clock.steps * len(self.system.names),
            limits.PATH_WORK,
            "updates of a state along the paths",
            "Lower samples or reference.samples, or end the run sooner.",
        )

    @property
    def device(self) -> torch.device:
        return self.like.device

    def paths(
        self,
        steps: Sequence[int] | None = None,
        states: Sequence[int] | None = None,
        tangents: Sequence[int] = (),
        *,
        overrun: int = OVERRUN,
        wrapped: bool = True,
        stage: str = "",
    ) -> Iterator[Trajectories]:
        """What an `Integrator` records of each chunk. Progress is reported if a stage is named."""
        system, clock, like = self.system, self.clock, self.like
        integrator = Integrator(
            system, clock, like, steps, states, tangents, samples=self.samples, overrun=overrun
        )
        for chunk in self.chunks(stage):
            found = integrator.drawing(partial(self._drawn, chunk.start), len(chunk))
            if wrapped:
                wrap(system, found.states, states or range(len(system.names)))
            yield found

    def inputs(self, stage: str = "") -> Iterator[tuple[Tensor, Tensor]]:
        """The starts (states, paths) and the increments (noises, steps, paths) of each chunk."""
        for chunk in self.chunks(stage):
            whole_blocks = range(-(-len(chunk) // BLOCK) * BLOCK)
            starts, increments = self._drawn(chunk.start, whole_blocks)
            yield starts[:, : len(chunk)], increments[..., : len(chunk)]

    def chunks(self, stage: str = "") -> Iterator[range]:
        """The numbers of this rank's paths, a chunk at a time."""
        noises, states = len(self.system.noises), len(self.system.names)
        values = noises * self.clock.steps + states * (1 + noises) * self.clock.records
        size = self.like.element_size()
        if self.device.type == "cuda":
            room = torch.cuda.get_device_properties(self.device).total_memory * _DEVICE_SHARE
            paths = int(room / ((values + _MODE_VALUES * states * noises) * size))
        else:
            paths = min(self.cpu_chunk, _CHUNK_BYTES // (values * size))
        blocks, stride = -(-self.samples // BLOCK), max(1, paths // BLOCK)
        mine = distributed.share(blocks) if self.divided else range(blocks)
        for start in mine[::stride]:
            stop = min(start + stride, mine.stop)
            yield range(start * BLOCK, min(stop * BLOCK, self.samples))
            if stage:
                monitor.report(stage, (stop - mine.start) / len(mine))

    @cached_property
    def _draws(self) -> Draws:
        return Draws(self.system, self.clock, self.seed, self.like, self.balanced)

    def _drawn(self, first: int, paths: range) -> tuple[Tensor, Tensor]:
        return self._draws(range(first + paths.start, first + paths.stop))
