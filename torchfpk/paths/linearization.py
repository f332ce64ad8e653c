"""The system's linearisation, driven by the same noise, and its overlap with each path.

Z obeys dZ = A dt Z + G dB^H, where A and G are about the means of the Jacobian and of
sigma. It is Gaussian, so integration by parts gives E[u(Y) Z_a] = E[d_j u(Y) M_ja] for any u. The
overlap M is the covariance that Y, linearised along its path, has with Z:

    dM/dt = J M + M A^T + sum_k ( g_k Dz_k^T + D_k G_k^T )

D and Dz are the memory tangents of the path and of Z. The identity holds whatever A and G
are; the better they are, the more nearly Z is a function of Y.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from scipy.linalg import expm
from torch import Tensor

from torchfpk.noise.base import Noise
from torchfpk.paths.clock import Clock
from torchfpk.paths.derivatives import dense, differentiate, filled
from torchfpk.paths.draws import covariance_roots
from torchfpk.paths.eager import Node, State, linearised
from torchfpk.paths.ensemble import Chunk, Ensemble
from torchfpk.paths.scheme import carry_doubled, step_slopes
from torchfpk.paths.statistics import PathStatistics
from torchfpk.paths.tangent import tangent_arrays
from torchfpk.problem import System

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
        self._flows, self._columns, self._tangents, self._mean, self._covariance = (
            torch.tensor(array, dtype=torch.float64, device=ensemble.device)
            for array in (
                flows,
                columns,
                np.stack(tangents, axis=-1),
                start.means[0],
                start.covariances[0] * self._follows_start,
            )
        )

    def records(self, chunk: Chunk) -> Iterator[LinearizedRecord]:
        """Those of a chunk, or of each part of it in turn if it would not fit in memory."""
        per_path = (1 + len(chunk.increments)) * len(chunk.starts) * self._clock.steps
        size = max(1, _VALUES_AT_ONCE // per_path)
        for part in zip(
            chunk.starts.split(size, -1), chunk.increments.split(size, -1), strict=True
        ):
            yield from self._records(*part)

    def _records(self, starts: Tensor, increments: Tensor) -> Iterator[LinearizedRecord]:
        system, clock = self._system, self._clock
        every_step, noises = Clock(clock.end, clock.steps), range(len(system.noises))
        path, tangents = tangent_arrays(system, starts, increments, every_step, noises)
        times = torch.tensor(every_step.record_times, device=path.device)
        nodes = linearised(system, times, map(list, path))
        old = next(nodes)
        linear = (path[0] - self._mean[:, None]) * self._follows_start
        overlap = [row[:, None].repeat(1, linear.shape[1]) for row in self._covariance]
        yield LinearizedRecord(0, old.states, linear, overlap)
        for step, new in enumerate(nodes):
            span, flow = (step * clock.dt, (step + 1) * clock.dt), self._flows[step]
            weights = [noise.tangent_scale(*span) * clock.dt / 2 for noise in system.noises]
            kicks = increments[:, step].double()
            linear = flow @ linear.addmm(self._columns[step], kicks, alpha=0.5)
            linear.addmm_(self._columns[step + 1], kicks, alpha=0.5)
            overlap = [row.clone() for row in overlap]
            self._feed(overlap, step, old, tangents, weights)
            slopes = (step_slopes(node.slopes, clock.dt, list(kicks)) for node in (old, new))
            overlap = [flow / 2 @ row for row in carry_doubled(overlap, *slopes)]
            self._feed(overlap, step + 1, new, tangents, weights)
            if (step + 1) % clock.stride == 0:
                yield LinearizedRecord((step + 1) // clock.stride, new.states, linear, overlap)
            old = new

    def _feed(
        self,
        overlap: list[Tensor],
        step: int,
        node: Node,
        tangents: dict[int, Tensor],
        weights: list[float],
    ) -> None:
        """Add the source terms at one end of a step."""
        for k, weight in enumerate(weights):
            column, tangent = (t[step, :, k, None] for t in (self._columns, self._tangents))
            for row, g, own in zip(overlap, node.columns[k], tangents[k][step], strict=True):
                row.addcmul_(column, own, value=weight).add_(tangent * g, alpha=weight)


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
