"""The random input of the paths: starting states and noise increments.

Paths come in blocks, each with a seed of its own, so a path does not depend on how the work is
split over chunks, threads or ranks, and the global random state is never touched.
"""

from concurrent.futures import ThreadPoolExecutor
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from torchfpk.paths.clock import Clock
from torchfpk.problem import System

BLOCK = 256
_NORMALS_AT_ONCE = 2**22


class Stream(IntEnum):
    """Uses of randomness that must be independent of each other."""

    PATHS = 0
    PILOT = 1
    REFERENCE = 2
    START = 3
    TRAINING = 4
    AUDIT = 5
    DENSITY = 6
    RARE = 7


def derive_seed(seed: int, stream: Stream, index: int = 0) -> int:
    """A 32-bit seed, which is all that torch's CPU generator reads."""
    return int(np.random.SeedSequence(seed, spawn_key=(int(stream), index)).generate_state(1)[0])


def balanced_normals(dimensions: int, generator: torch.Generator) -> Tensor:
    """BLOCK standard normal vectors whose sample mean and covariance are close to exact.

    The directions come from a random orthonormal frame that sums to zero, and the lengths are
    independent chi variables. So each row on its own is exactly N(0, I), and nothing is biased.
    """
    first, second = torch.randn(
        2, BLOCK, dimensions, generator=generator, dtype=torch.float64, device=generator.device
    )
    first = first - first.mean(0)
    factor = torch.linalg.cholesky_ex(first.T @ first, upper=True).L
    frame = torch.linalg.solve_triangular(factor, first, upper=True, left=False)
    return frame * (second.norm(dim=1) / frame.norm(dim=1))[:, None]


class Draws:
    """Starting states and increments for any run of blocks."""

    def __init__(
        self,
        system: System,
        clock: Clock,
        seed: int,
        dtype: torch.dtype,
        device: torch.device,
        balanced: bool = False,
    ) -> None:
        self._seed, self._balanced, self._steps = seed, balanced, clock.steps
        self._noises = [
            noise.sampler(clock.steps, clock.dt, dtype, device) for noise in system.noises
        ]
        start = system.initial
        self._thresholds, self._means, self._roots = (
            torch.tensor(array, dtype=dtype, device=device)
            for array in (
                np.cumsum(start.weights)[:-1],
                start.means,
                covariance_roots(start.covariances),
            )
        )

    def __call__(self, blocks: range) -> tuple[Tensor, Tensor]:
        """Starts (states, paths) and increments (noises, steps, paths) of whole blocks."""
        paths = len(blocks) * BLOCK
        starts = self._means.new_empty(self._means.shape[1], paths)
        increments = self._means.new_empty(len(self._noises), self._steps, paths)

        def fill(block: int) -> None:
            first = (block - blocks.start) * BLOCK
            columns = slice(first, first + BLOCK)
            self._fill(block, starts[:, columns], increments[:, :, columns])

        # torch draws normals on one core, so large jobs on the CPU are spread over threads.
        threads = min(torch.get_num_threads(), len(blocks) // 16)
        if starts.device.type == "cpu" and threads > 1:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(fill, blocks))
        else:
            for block in blocks:
                fill(block)
        return starts, increments

    def _fill(self, block: int, starts: Tensor, increments: Tensor) -> None:
        generator = torch.Generator(starts.device).manual_seed((self._seed + block) % 2**32)
        states = len(starts)
        normals = starts.new_empty(BLOCK, states).normal_(generator=generator)
        # Balance the start and the slowest modes of each noise, to which a system responds most.
        modes = min((BLOCK // 2 - states) // len(self._noises), self._noises[0].width)
        slow = None
        if self._balanced and modes > 0:
            leading = balanced_normals(states + modes * len(self._noises), generator)
            normals, slow = leading[:, :states].to(starts.dtype), leading[:, states:]

        luck = starts.new_empty(BLOCK).uniform_(generator=generator)
        component = torch.bucketize(luck, self._thresholds)
        spread = (self._roots[component] * normals[:, None, :]).sum(-1)
        starts.copy_((self._means[component] + spread).T)

        for k, noise in enumerate(self._noises):
            batch = max(1, _NORMALS_AT_ONCE // noise.width)
            for first in range(0, BLOCK, batch):
                rows = slice(first, min(first + batch, BLOCK))
                count = rows.stop - rows.start
                if slow is None:
                    sample = noise.sample(count, generator)
                else:
                    spectral = starts.new_empty(count, noise.width).normal_(generator=generator)
                    spectral[:, :modes] = slow[rows, k * modes : (k + 1) * modes]
                    sample = noise(spectral)
                increments[k, :, rows] = sample.T


def covariance_roots(covariances: np.ndarray) -> np.ndarray:
    """R with R R^T = C, for singular C too, and in a way that does not depend on units."""
    scale = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).clip(0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariances / safe[:, :, None] / safe[:, None, :])
    root = (vectors * np.sqrt(values.clip(0))[:, None, :]) @ vectors.transpose(0, 2, 1)
    return scale[:, :, None] * root
