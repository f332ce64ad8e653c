"""The random input of the paths: starting states and noise increments.

A path is a function of the seed and its number, so it does not depend on how the work is split over
chunks, threads or ranks, and the global random state is never touched.
"""

from enum import IntEnum
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import simd
from torchfpk.noise.base import Noise
from torchfpk.noise.embedding import Embedding, half_circle
from torchfpk.paths.balance import BLOCK, balanced_normals
from torchfpk.paths.clock import Clock
from torchfpk.paths.normals import Normals
from torchfpk.paths.recursive import Recursive
from torchfpk.paths.synthesis import Synthesis
from torchfpk.problem import System
from torchfpk.runtime import backend

_START, _BALANCE, _FIRST_NOISE = range(3)  # sources of normals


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
        self._normals, self._steps = Normals(seed, dtype, device), clock.steps
        self._compiled = backend.compiled("noise", device.type == "cpu", True)
        # Balance the start and the slowest modes of each noise, to which a system responds most.
        noises = system.noises
        modes = max(0, BLOCK // 2 - len(system.names)) // len(noises) if balanced else 0
        self._slow: list[int] = []
        if modes:
            circles = [_by_frequency(noise.embedding(clock.steps, clock.dt)) for noise in noises]
            self._slow = [min(modes, circle.width) for circle in circles]
        self._noises = [
            Synthesis(circles[k], dtype, device) if modes else quickest(noise, clock, dtype, device)
            for k, noise in enumerate(noises)
        ]
        start = system.initial
        roots = covariance_roots(start.covariances)
        self._spreading = np.flatnonzero(roots.any((0, 1))).tolist()
        shares = np.cumsum(start.weights)[:-1].clip(1e-300, 1 - 1e-16)
        self._thresholds, self._means, self._roots = (
            torch.tensor(array, dtype=dtype, device=device)
            for array in (list(map(NormalDist().inv_cdf, shares)), start.means.T, roots.T)
        )

    def __call__(self, blocks: range) -> tuple[Tensor, Tensor]:
        """Starts (states, paths) and increments (noises, steps, paths) of whole blocks."""
        return self.paths(range(blocks.start * BLOCK, blocks.stop * BLOCK))

    def paths(self, paths: range) -> tuple[Tensor, Tensor]:
        """The same for a multiple of 16 paths. Balanced ones must be whole blocks."""
        states = len(self._means)
        drawn = self._normals(_START, states + 1, paths)
        normals, luck, slow = drawn[:-1], drawn[-1], list[Tensor]()
        if any(self._slow):
            independent = self._normals(_BALANCE, 2 * (states + sum(self._slow)), paths)
            leading = balanced_normals(independent, self._compiled)
            normals, *slow = leading.split([states, *self._slow])
        component = torch.bucketize(luck, self._thresholds) if len(self._thresholds) else slice(1)
        starts = self._means[:, component].expand(states, len(paths)).contiguous()
        for axis in self._spreading:
            starts += self._roots[axis][:, component] * normals[axis]
        increments = simd.empty(drawn, len(self._noises), self._steps, len(paths))
        for k, noise in enumerate(self._noises):
            noise.draw(
                increments[k], self._normals, _FIRST_NOISE + k, paths.start, *slow[k : k + 1]
            )
        return starts, increments


def quickest(
    noise: Noise, clock: Clock, dtype: torch.dtype, device: torch.device
) -> Recursive | Synthesis:
    """What draws a noise's increments, where the meaning of each normal does not matter."""
    if recursion := noise.recursion(clock.steps, clock.dt):
        return Recursive(recursion, dtype, device)
    return Synthesis(noise.embedding(clock.steps, clock.dt), dtype, device)


def _by_frequency(embedding: Embedding) -> Embedding:
    """White noise on a circle, so that its first normals are its slowest modes."""
    if not embedding.white:
        return embedding
    half = half_circle(embedding.steps / 2)
    weights = np.full((half + 1, 2), embedding.white * 0.5**0.5)
    weights[[0, half]] = embedding.white, 0
    return Embedding(embedding.steps, length=2 * half, weights=weights)


def covariance_roots(covariances: np.ndarray) -> np.ndarray:
    """R with R R^T = C, for singular C too, and in a way that does not depend on units."""
    scale = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).clip(0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariances / safe[:, :, None] / safe[:, None, :])
    root = (vectors * np.sqrt(values.clip(0))[:, None, :]) @ vectors.transpose(0, 2, 1)
    return scale[:, :, None] * root
