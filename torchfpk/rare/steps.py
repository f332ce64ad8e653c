"""The time step of rare paths. Its bias grows with the depth of the tail, so it is measured.

Each path that counts is integrated from the same noise with the step, twice and four times that.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfpk.paths.clock import Clock, landing_clock
from torchfpk.problem import System
from torchfpk.rare.bridges import roughness

COARSER = (1, 2, 4)


def nested_clock(snapshots: Sequence[float], dt: float) -> Clock:
    """Steps of at most `dt`, in fours. Every second one lands on the snapshots if it can."""
    end = snapshots[-1]
    return Clock(end, 2 * landing_clock(snapshots, 2 * dt, multiple=2).steps, 2)


def weak_order(system: System, dt: float, like: Tensor) -> float:
    """The power of the step in the bias of a probability at a fixed time."""
    rough = min(roughness(noise, dt) for noise in system.noises) < 0.499
    varies = any(isinstance(entry, Tensor) for row in sigma_at_start(system, like) for entry in row)
    return 1.0 if system.jump or rough or varies else 2.0


def sigma_at_start(system: System, like: Tensor) -> Sequence[Sequence[Tensor | float]]:
    """Its entries are floats where they are the same at all times and states."""
    time = like.new_zeros((), dtype=torch.float64)
    return system.sigma(time, list(like.new_tensor(system.initial.means.T)))
