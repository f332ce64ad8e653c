"""The random input of the paths: starting states and noise increments.

A path is a function of the seed and its number, so it does not depend on how the work is split over
chunks, threads or ranks, and the global random state is never touched.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import cache, partial
from statistics import NormalDist
from types import ModuleType
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import normals as compiled_normals
from torchfpk.compiled import simd
from torchfpk.compiled.increments import CompiledIncrements
from torchfpk.noise.base import Noise
from torchfpk.noise.embedding import Embedding, half_circle
from torchfpk.noise.recursion import Recursion
from torchfpk.paths import normals as torch_normals
from torchfpk.paths.clock import Clock
from torchfpk.paths.increments import TorchIncrements
from torchfpk.paths.normals import BLOCK
from torchfpk.paths.transport import Transport
from torchfpk.problem import System
from torchfpk.runtime import backend

_START, _BALANCE, _FIRST_NOISE = range(3)  # sources of normals

_Increments = TorchIncrements | CompiledIncrements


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
    SENSITIVITY = 8


def derive_seed(seed: int, stream: Stream, index: int = 0) -> int:
    """A 32-bit seed, which is all that torch's CPU generator reads."""
    return int(np.random.SeedSequence(seed, spawn_key=(int(stream), index)).generate_state(1)[0])


class Draws:
    """Starting states and increments, with the dtype and device of `like`."""

    def __init__(
        self, system: System, clock: Clock, seed: int, like: Tensor, balanced: bool = False
    ) -> None:
        self._seed, self._like, self._steps = seed, like, clock.steps
        self._form = normals_form(like)
        # Balance the start and the slowest modes of each noise, to which a system responds most.
        noises = system.noises
        modes = max(0, BLOCK // 2 - len(system.names)) // len(noises) if balanced else 0
        map_of = cache(partial(_circle if modes else _quickest_map, clock=clock))
        origins = (system.origin or system).noises
        drawn = [_drawn_as(noise, origins[k], map_of) for k, noise in enumerate(noises)]
        self._slow = [min(modes, cast(Embedding, map_of(each)).width) for each in origins if modes]
        self._noises = [_increments(map_of(noise), like) for noise in drawn]
        self._transports = {
            k: Transport(drawn[k], noise, clock, like.device)
            for k, noise in enumerate(noises)
            if drawn[k] is not noise
        }
        start = system.initial
        roots = covariance_roots(start.covariances)
        self._spreading = np.flatnonzero(roots.any((0, 1))).tolist()
        shares = np.cumsum(start.weights)[:-1].clip(1e-300, 1 - 1e-16)
        self._thresholds, self._means, self._roots = (
            like.new_tensor(array)
            for array in (list(map(NormalDist().inv_cdf, shares)), start.means.T, roots.T)
        )

    def __call__(self, paths: range, spare: int = 0) -> tuple[Tensor, Tensor]:
        """Starts (states, paths) and increments (noises, steps, paths).

        The paths are a multiple of 16. Balanced ones must be whole blocks. Each noise's steps come
        after `spare` rows, which are the caller's to fill.
        """
        states, seed = len(self._means), self._seed
        drawn = self._form.normals(seed, _START, states + 1, paths, self._like)
        normals, luck, slow = drawn[:-1], drawn[-1], list[Tensor]()
        if any(self._slow):
            rows = 2 * (states + sum(self._slow))
            independent = self._form.normals(seed, _BALANCE, rows, paths, self._like)
            normals, *slow = self._form.balanced(independent).split([states, *self._slow])
        component = torch.bucketize(luck, self._thresholds) if len(self._thresholds) else slice(1)
        starts = self._means[:, component].expand(states, len(paths)).contiguous()
        for axis in self._spreading:
            starts += self._roots[axis][:, component] * normals[axis]
        increments = simd.empty(drawn, len(self._noises), spare + self._steps, len(paths))
        for k, noise in enumerate(self._noises):
            noise.draw(increments[k, spare:], seed, _FIRST_NOISE + k, paths.start, *slow[k : k + 1])
        for k, transport in self._transports.items():
            increments[k, spare:] = transport(increments[k, spare:])
        return starts, increments


def normals_form(like: Tensor) -> ModuleType:
    """The module whose `normals` and `balanced` are to be used."""
    return compiled_normals if backend.compiled("noise", like.is_cpu, True) else torch_normals


def quickest(noise: Noise, clock: Clock, like: Tensor) -> _Increments:
    """What draws a noise's increments, where the meaning of each normal does not matter."""
    return _increments(_quickest_map(noise, clock), like)


def _quickest_map(noise: Noise, clock: Clock) -> Embedding | Recursion:
    return noise.recursion(clock.steps, clock.dt) or noise.embedding(clock.steps, clock.dt)


def _drawn_as(
    noise: Noise, origin: Noise, map_of: Callable[[Noise], Embedding | Recursion]
) -> Noise:
    """The noise itself, if each normal means to it what it means to the origin. Else the origin."""
    if noise is origin:
        return noise

    def layout(each: Noise) -> tuple[int, ...] | None:
        if isinstance(found := map_of(each), Recursion):
            return ()
        # A factor's rows come in no fixed order.
        return None if len(found.factor) else (found.length, min(found.width, BLOCK))

    return noise if (own := layout(origin)) is not None and layout(noise) == own else origin


def _increments(linear_map: Embedding | Recursion, like: Tensor) -> _Increments:
    compiled = normals_form(like) is compiled_normals
    return (CompiledIncrements if compiled else TorchIncrements)(linear_map, like)


def _circle(noise: Noise, clock: Clock) -> Embedding:
    """With white noise on a circle too, so that its first normals are its slowest modes."""
    if not (embedding := noise.embedding(clock.steps, clock.dt)).white:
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
    root = (vectors * np.sqrt(values * (values > 1e-14))[:, None, :]) @ vectors.transpose(0, 2, 1)
    return scale[:, :, None] * root
