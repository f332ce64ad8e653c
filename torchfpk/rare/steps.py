"""The time step of rare paths. Its bias grows with the depth of the tail, so it is measured.

Each path that counts is integrated twice from the same noise, with the step and with twice that.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchfpk.paths.clock import Clock
from torchfpk.problem import System
from torchfpk.rare.peaks import roughness
from torchfpk.sampling.integrator import Walk

_PATHS = 100_000  # that even a short run integrates
_MISPLACED = 0.01  # of a double step, by which a snapshot may miss its end


def landing_clock(snapshots: Sequence[float], dt: float) -> Clock:
    """Steps of at most `dt`. Every second one is recorded, and lands on the snapshots if it can."""
    end = snapshots[-1]
    fewest = max(math.ceil(end / dt / 2 - 1e-9), 2)
    counts = np.arange(fewest, fewest + min(2 * fewest, 2000) + 1)
    places = np.outer(counts, snapshots) / end
    misses = np.abs(places - places.round()).max(1).clip(_MISPLACED)
    return Clock(end, 2 * int(counts[(misses / _MISPLACED * counts**2.0).argmin()]), 2)


def walker(
    system: System, clock: Clock, like: Tensor, looks: Iterable[int], states: Sequence[int]
) -> Callable[[Tensor, Tensor], Tensor]:
    """From starts and increments to some states at some steps, (looks, states, paths)."""
    walk = Walk(system, clock.dt, clock.steps, like, _PATHS, looks, states)
    return lambda starts, increments: walk(starts, increments).values[0]


def refined(clock: Clock, factor: int) -> Clock:
    return Clock(clock.end, clock.steps * factor, clock.stride)


def doubled(increments: Tensor) -> Tensor:
    """The same noise over steps of twice the length."""
    return increments[:, 0::2] + increments[:, 1::2]


def weak_order(system: System, dt: float, like: Tensor) -> float:
    """The power of the step in the bias of a probability at a fixed time."""
    rough = min(roughness(noise, dt) for noise in system.noises) < 0.499
    varies = any(isinstance(entry, Tensor) for row in sigma_at_start(system, like) for entry in row)
    return 1.0 if system.jump or rough or varies else 2.0


def sigma_at_start(system: System, like: Tensor) -> Sequence[Sequence[Tensor | float]]:
    """Its entries are floats where they are the same at all times and states."""
    time = like.new_zeros((), dtype=torch.float64)
    return system.sigma(time, list(like.new_tensor(system.initial.means.T)))


def brackets(times: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each time, the known time before it, and the fraction of the way to the next."""
    place = np.interp(times, known, np.arange(len(known))).round(9)
    before = np.minimum(place.astype(int), len(known) - 2)
    return before, place - before
