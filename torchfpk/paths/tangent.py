"""The recursion that gives the memory tangent D of one noise along a path, in real numbers.

    D_k(t) = integral over (0, t) of Psi(t, s) g_k(Y(s), s) K_k(t - s) ds

K is the noise's autocovariance, and Psi the flow of the linearised equation, noise included. D can
grow from zero like a root of t, which no interpolation in time can follow, so it is handed on over
the noise's `tangent_scale`: the *scaled* tangent starts at g_k, is smooth, and for white noise is
g_k at all times.

Each mode of the kernel is a vector that is carried by products with the sparse Jacobian. No
matrix is formed or inverted, so the cost is linear in the steps and in the Jacobian's entries.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchfpk.noise.base import Noise
from torchfpk.paths.derivatives import Jacobian, differentiate, filled, functions
from torchfpk.paths.heun import Slopes, carry_doubled, finite_slope, fused
from torchfpk.paths.schedule import INNER, OLDEST, WITHIN
from torchfpk.problem import Entry, System

State = list[Tensor]
"""One tensor per state, (paths,)."""

_CPU_VALUES = 2**16  # per state; Jacobians are taken for many steps in one pass
_DEVICE_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Memory:
    """Before each move, mode m becomes a z[m] + b z[partners[m]] + c g, for sigma's column g.

    A complex mode is two real ones, each the other's partner. A move leaves twice the modes, which
    saves an operation, and the weights carry the half. White noise has no modes.
    """

    weights: np.ndarray  # (phases, 3, modes): a, b and c
    partners: np.ndarray  # (modes,)
    counted: int  # the modes that come first, and are no imaginary part
    scales: np.ndarray  # (records, 2): the scaled tangent is these times their sum, and g


def memory(noise: Noise, dt: float, steps: int, recorded: Sequence[float]) -> Memory:
    """For a tangent that is wanted at some of the steps. Within a step, only g is recorded."""
    scales = np.tile([0.0, 1.0], (len(recorded), 1))
    if noise.white:
        return Memory(np.zeros((3, 3, 0)), np.zeros(0, np.int64), 0, scales)
    kernel = noise.kernel(steps, dt)
    decay, counted = kernel.decay, len(kernel.decay)
    turning = np.flatnonzero(decay.imag)
    partners = np.r_[np.arange(counted), turning]
    partners[turning] = np.arange(counted, len(partners))
    weights = np.zeros((3, 3, len(partners)))
    weights[WITHIN, 0] = 0.5
    for phase, intake in ((OLDEST, kernel.oldest), (INNER, kernel.inner)):
        weights[phase, 0] = np.r_[decay.real, decay.real[turning]] / 2
        weights[phase, 1] = np.r_[-decay.imag, decay.imag[turning]] / 2
        weights[phase, 2] = np.r_[intake.real, intake.imag[turning]]
    for row, step in enumerate(recorded):
        if step and not step % 1:
            scale = kernel.unit / noise.tangent_scale(step * dt, step * dt)
            scales[row] = scale / 2, scale * kernel.newest
    return Memory(weights, partners, counted, scales)


class Modes:
    """The modes of one noise along some paths: for each state a tensor (modes, paths)."""

    def __init__(self, memory: Memory, starts: Tensor) -> None:
        self._memory, self._weights = memory, starts.new_tensor(memory.weights)[..., None]
        self._partners = torch.tensor(memory.partners, device=starts.device)
        self._doubled = list(starts.new_zeros(len(starts), len(memory.partners), starts.shape[1]))

    def advance(self, phase: int, column: Sequence[Entry], *slopes: Slopes) -> None:
        if not len(self._partners):
            return
        own, other, intake = self._weights[phase]
        modes = [fused(z * own, g, intake) for z, g in zip(self._doubled, column, strict=True)]
        if self._memory.counted < len(self._partners):
            for z, before in zip(modes, self._doubled, strict=True):
                z.addcmul_(other, before[self._partners])
        self._doubled = carry_doubled(modes, *slopes)

    def scaled(self, row: int, column: Sequence[Entry]) -> State:
        old, new = self._memory.scales[row].tolist()
        sums = (z[: self._memory.counted].sum(0).mul_(old) for z in self._doubled)
        return [fused(total, g, new) for total, g in zip(sums, column, strict=True)]


@dataclass(frozen=True, eq=False)
class Linearised:
    """The linearised system at one time."""

    states: State
    columns: list[list[Entry]]  # of sigma
    slopes: list[Jacobian]  # of the drift, and of each column


def linearised(system: System, times: Tensor, path: Iterable[State]) -> Iterator[Linearised]:
    """Along a path, whose states are at `times`."""
    path, first, batch = iter(path), 0, 1
    values = _CPU_VALUES if times.device.type == "cpu" else _DEVICE_VALUES
    while states := list(islice(path, batch)):
        stacked = [torch.stack(component) for component in zip(*states, strict=True)]
        like, now = stacked[0], times[first : first + len(states), None]
        parts = [differentiate(function, now, stacked) for function in functions(system)]
        slopes = [{key: finite_slope(s) for key, s in part.items()} for _, part in parts]
        for row, state in enumerate(states):
            yield Linearised(
                state,
                [
                    [filled(g, like)[row] if isinstance(g, Tensor) else g for g in column]
                    for column, _ in parts[1:]
                ],
                [{key: slope[row] for key, slope in part.items()} for part in slopes],
            )
        first, batch = first + len(states), max(1, values // like.shape[1])
