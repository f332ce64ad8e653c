"""The memory tangent D along sample paths.

    D_k(t) = integral over (0, t) of Psi(t, s) g_k(Y(s), s) K_k(t - s) ds

K is the noise's autocovariance, and Psi the flow of the linearised equation, noise included. D can
grow from zero like a root of t, which no interpolation in time can follow, so it is handed on over
the noise's `tangent_scale`: the *scaled* tangent starts at g_k, is smooth, and for white noise is
g_k at all times.

Each mode of the kernel is a vector that is carried by products with the sparse Jacobian. No
matrix is formed or inverted, so the cost is linear in the steps and in the Jacobian's entries.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfpk.paths.clock import Clock
from torchfpk.paths.eager import State
from torchfpk.paths.walk import Walk, wrap
from torchfpk.problem import System


@dataclass(frozen=True, eq=False)
class Record:
    """A chunk of paths at one recorded time."""

    index: int
    time: Tensor  # (), in float64
    states: State
    tangents: list[State]  # the scaled tangent of each noise


def tangent_arrays(
    system: System, starts: Tensor, increments: Tensor, clock: Clock, wanted: Iterable[int]
) -> tuple[Tensor, dict[int, Tensor]]:
    """The states, and the scaled tangent of each wanted noise, as (records, states, paths).

    Periodic states are wrapped. A path that has escaped has the tangent 0.
    """
    noises, looks = sorted(wanted), range(0, clock.steps + 1, clock.stride)
    walk = Walk(system, clock.dt, clock.steps, starts, starts.shape[1], looks, tangents=noises)
    states, *tangents = walk(starts, increments).values
    return wrap(system, states, range(len(starts))), dict(zip(noises, tangents, strict=True))


def tangent_records(
    system: System, starts: Tensor, increments: Tensor, clock: Clock, wanted: Iterable[int]
) -> Iterator[Record]:
    """`tangent_arrays`, a record at a time. Noises that are not wanted get an empty list."""
    states, tangents = tangent_arrays(system, starts, increments, clock, wanted)
    for index, time in enumerate(torch.tensor(clock.record_times, device=starts.device)):
        own = [list(tangents[k][index]) if k in tangents else [] for k in range(len(increments))]
        yield Record(index, time, list(states[index]), own)
