"""A reproducible set of paths, produced in chunks of bounded memory."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.paths.clock import Clock
from torchfpk.paths.draws import BLOCK, Draws
from torchfpk.paths.heun import State, heun, integrate
from torchfpk.problem import System
from torchfpk.runtime import distributed

_CHUNK_BYTES = 2**28
_KEEP_BYTES = 2**28
_CUDA_PATHS = 2**20


@dataclass(frozen=True, eq=False)
class Chunk:
    """Consecutive paths of an ensemble."""

    first: int  # the index of its first path
    starts: Tensor  # (states, paths)
    increments: Tensor  # (noises, steps, paths)
    path: Iterable[State]  # the state at each step
    done: float  # the fraction of this rank's paths that ends with this chunk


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
        self._draws = Draws(system, clock, seed, dtype, device, balanced)
        size = samples * clock.steps * (len(system.names) + len(system.noises)) * dtype.itemsize
        self._keep = reused and size <= _KEEP_BYTES
        self._kept: list[Chunk] = []

    def at(self, chunk: Chunk, steps: Sequence[int], states: Sequence[int]) -> Tensor:
        """Some states of a chunk at some increasing steps, (steps, states, paths)."""
        return integrate(self.system, chunk.starts, chunk.increments, self.clock.dt, steps, states)

    def chunks(self, cpu_paths: int = 2**17) -> Iterator[Chunk]:
        """The same paths on every call. `cpu_paths` is the chunk that suits the caller's cache."""
        if self._kept:
            yield from self._kept
            return
        per_path = len(self.system.noises) * self.clock.steps * self.dtype.itemsize
        paths = cpu_paths if self.device.type == "cpu" else _CUDA_PATHS
        stride = max(1, min(paths, _CHUNK_BYTES // per_path) // BLOCK)
        mine = distributed.share(-(-self.samples // BLOCK))
        kept = []
        for start in mine[::stride]:
            blocks = range(start, min(start + stride, mine.stop))
            count = min(len(blocks) * BLOCK, self.samples - start * BLOCK)
            starts, increments = (draw[..., :count] for draw in self._draws(blocks))
            path = heun(self.system, starts, increments, self.clock.dt)
            done = (blocks.stop - mine.start) / len(mine)
            chunk = Chunk(
                start * BLOCK, starts, increments, list(path) if self._keep else path, done
            )
            if self._keep:
                kept.append(chunk)
            yield chunk
        self._kept = kept
