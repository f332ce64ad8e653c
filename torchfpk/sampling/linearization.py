"""The system's linearisation, driven by the same noise, and its overlap with each path.

Z obeys dZ = A dt Z + G dB^H, where A and G are about the means of the Jacobian and of
sigma. It is Gaussian, so integration by parts gives E[u(Y) Z_a] = E[d_j u(Y) M_ja] for any u. The
overlap M is the covariance that Y, linearised along its path, has with Z:

    dM/dt = J M + M A^T + sum_k ( g_k Dz_k^T + D_k G_k^T )

D and Dz are the memory tangents of the path and of Z. The identity holds whatever A and G
are; the better they are, the more nearly Z is a function of Y.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from scipy.linalg import expm
from torch import Tensor

from torchfpk.compiled import overlap as compiled
from torchfpk.noise.base import Noise
from torchfpk.paths.derivatives import dense, differentiate, filled
from torchfpk.paths.overlap import End, advance
from torchfpk.paths.tangent import State, linearised
from torchfpk.problem import System
from torchfpk.runtime import backend
from torchfpk.sampling.draws import covariance_roots
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.integrator import Integrator
from torchfpk.sampling.statistics import PathStatistics

_VALUES_AT_ONCE = 2**26


@dataclass(frozen=True, eq=False)
class LinearizedRecord:
    """A chunk of paths at one recorded time."""

    index: int
    states: State
    linear: Tensor  # Z, (states, paths)
    overlap: list[Tensor]  # M: for each state of Y, (states of Z, paths)


class Linearization:
    """Its coefficients at every step. It is in float64, since it need not be stable."""

    def __init__(self, ensemble: Ensemble, stats: PathStatistics) -> None:
        self._system, self._clock = system, clock = ensemble.system, ensemble.clock
        times = np.arange(clock.steps + 1) * clock.dt
        slopes, columns = (
            make_interp_spline(stats.times, table, k=1)(times)
            for table in _linearise(system, stats, ensemble.device)
        )
        flows = expm(clock.dt * (slopes[1:] + slopes[:-1]) / 2)
        tangents = [
            _tangent(noise, flows, columns[:, :, k], clock.dt)
            for k, noise in enumerate(system.noises)
        ]
        # A mixture is not Gaussian, so Z starts from zero and follows the noise alone.
        start = system.initial
        self._follows_start = len(start.weights) == 1
        spans = list(pairwise(times.tolist()))
        weights = [[n.tangent_scale(*span) * clock.dt / 2 for n in system.noises] for span in spans]
        self._mean, self._covariance, *self._tables = (
            torch.tensor(array, dtype=torch.float64, device=ensemble.device)
            for array in (
                start.means[0],
                start.covariances[0] * self._follows_start,
                flows,
                np.stack([columns, np.stack(tangents, axis=-1)], axis=1),
                weights,
            )
        )
        possible = system.expressions is not None and ensemble.device.type == "cpu"
        possible &= len(system.names) <= compiled.MOST_STATES
        self._compiled = backend.compiled("linearization", possible, True)

    def records(self, starts: Tensor, increments: Tensor) -> Iterator[LinearizedRecord]:
        """Those of a chunk, or of each part of it in turn if it would not fit in memory."""
        states, clock = len(starts), self._clock
        per_path = (1 + len(increments)) * states * clock.steps
        per_path += self._compiled * 2 * (1 + states) * states * clock.records
        size = max(1, _VALUES_AT_ONCE // per_path)
        for part in zip(starts.split(size, -1), increments.split(size, -1), strict=True):
            yield from self._records(*part)

    def _records(self, starts: Tensor, increments: Tensor) -> Iterator[LinearizedRecord]:
        system, clock, paths = self._system, self._clock, starts.shape[1]
        every_step, noises = range(clock.steps + 1), range(len(system.noises))
        integrator = Integrator(system, clock, starts, every_step, tangents=noises, samples=paths)
        values = integrator(starts, increments).values
        linear = (starts - self._mean[:, None]) * self._follows_start
        first = torch.cat([linear[None], self._covariance[:, :, None].expand(-1, -1, paths)])
        found: Iterable[Iterable[Tensor]] = (
            compiled.follow(system, clock.dt, clock.stride, self._tables, first, increments, values)
            if self._compiled
            else islice(self._follow(first, increments, values), 0, None, clock.stride)
        )
        for index, (linear, *overlap) in enumerate(found):
            yield LinearizedRecord(index, list(values[0, index * clock.stride]), linear, overlap)

    def _follow(self, first: Tensor, increments: Tensor, values: Tensor) -> Iterator[list[Tensor]]:
        """Z and the rows of M at every step, as torch operations."""
        dt, (flows, tables, weights) = self._clock.dt, self._tables
        times = torch.arange(len(tables)).to(tables) * dt
        ends = (
            End(node.slopes, node.columns, list(map(list, values[1:, step])), tables[step])
            for step, node in enumerate(linearised(self._system, times, map(list, values[0])))
        )
        linear, *overlap = first
        yield [linear, *overlap]
        for step, (old, new) in enumerate(pairwise(ends)):
            kicks = increments[:, step].double()
            linear, overlap = advance(
                linear, overlap, old, new, flows[step], dt, kicks, weights[step]
            )
            yield [linear, *overlap]


def _linearise(system: System, stats: PathStatistics, device: torch.device) -> list[np.ndarray]:
    """A (records, n, n) and G (records, n, noises): means over 2n points with the paths' spread."""
    offsets = covariance_roots(stats.covariance) * len(system.names) ** 0.5
    points = stats.mean[:, :, None] + np.concatenate([offsets, -offsets], axis=2)
    points = points.clip(stats.low[:, :, None], stats.high[:, :, None])
    states = list(torch.tensor(points, device=device).unbind(1))
    times = torch.tensor(stats.times[:, None], device=device)
    slopes = dense(differentiate(system.drift, times, states)[1], states)
    rows = [[filled(g, states[0]) for g in row] for row in system.sigma(times, states)]
    columns = torch.stack([torch.stack(row, dim=-1) for row in rows], dim=-2)
    return [table.nan_to_num(0, 0, 0).mean(1).cpu().numpy() for table in (slopes, columns)]


def _tangent(noise: Noise, flows: np.ndarray, column: np.ndarray, dt: float) -> np.ndarray:
    """Z's scaled tangent for one noise, (steps + 1, n)."""
    found = column.copy()
    if not noise.white:
        kernel = noise.kernel(len(flows), dt)
        modes = np.zeros((column.shape[1], len(kernel.decay)))
        for step, flow in enumerate(flows, start=1):
            weights = kernel.inner if step > 1 else kernel.oldest
            modes = flow @ (modes * kernel.decay + np.outer(column[step - 1], weights))
            found[step] = modes.sum(1).real + kernel.newest * column[step]
            found[step] *= kernel.unit / noise.tangent_scale(step * dt, step * dt)
    return found
