"""The diffusion coefficients b_ij = E[ sum_k g_ik D_jk | z ] from many paths, with no smoother.

The reference is the plain mean in a cell around each node, and no tangent is shortened. Its noise
would add to any squared error. So the paths come in two independent halves, and the square of a
difference is taken as the product of the differences from each half, to which noise adds nothing.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from scipy.ndimage import map_coordinates
from torch import Tensor

from torchfpk.grid import Grid
from torchfpk.paths.derivatives import filled
from torchfpk.problem import Problem, System
from torchfpk.references.montecarlo import around_nodes
from torchfpk.runtime import distributed
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.histogram import Histogram, inside
from torchfpk.sampling.integrator import Trajectories
from torchfpk.sampling.montecarlo import plan_passes


@dataclass(frozen=True, eq=False)
class DiffusionReference:
    """Errors are root mean squares over the paths and the entries of b, over that of b itself.

    b_ij is in units of the deviations of states i and j. An error is NaN where b is 0, or at t = 0.
    """

    grid: Grid
    sums: np.ndarray  # (1 + d + d^2, snapshots, 2 halves, *points): of 1, of z and of b

    @property
    def counts(self) -> np.ndarray:
        """(snapshots, *points)."""
        return self.sums[0].sum(1)

    def field(self, snapshot: int) -> np.ndarray:
        """b (d, d, *points) from both halves; NaN in an empty cell."""
        axes, sums = len(self.grid.points), self.sums[:, snapshot].sum(1)
        means = sums[1 + axes :] / np.where(sums[0] > 0, sums[0], np.nan)
        return means.reshape(axes, axes, *self.grid.points)

    def error(self, snapshot: int, diffusion: np.ndarray, grid: Grid) -> float:
        """Of b (d, d, *points) on any grid, which is read at the mean position in each cell."""
        weights, position, means = self._cells(snapshot)
        places = [(z - y[0]) / h for z, y, h in zip(position, grid.axes, grid.spacing, strict=True)]
        entries = diffusion.reshape(-1, *grid.points)
        found = np.array([map_coordinates(entry, places, mode="nearest") for entry in entries])
        return _relative((weights * (found - means).prod(1)).sum(), weights, means)

    def resolution(self, snapshot: int) -> float:
        """The error whose square is one standard deviation of the noise in a squared error."""
        weights, _, means = self._cells(snapshot)
        # A normal noise e in each half gives var(e1 e2) = var(e)^2 = E[(e1 - e2)^4] / 12.
        terms = (weights * (means[:, 0] - means[:, 1]) ** 2).sum(0)
        return _relative(np.sqrt((terms**2).sum() / 12), weights, means)

    def covered(self, snapshot: int) -> float:
        """The share of the paths whose cells hold both halves. The others are left out."""
        counts = self.sums[0, snapshot]
        return float(counts[:, (counts > 0).all(0)].sum() / counts.sum()) if counts.any() else 1.0

    def _cells(self, snapshot: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weights (d^2, cells), positions (d, 2, cells) and b (d^2, 2, cells), where both count."""
        axes, sums = len(self.grid.points), self.sums[:, snapshot]
        sums = sums[..., (sums[0] > 0).all(0)]
        position, means = np.split(sums[1:] / sums[0], [axes])
        shares, centres = sums[0].sum(0) / max(sums[0].sum(), 1), position.mean(1)
        variance = (centres - (centres @ shares)[:, None]) ** 2 @ shares + self.grid.spacing**2 / 12
        return shares / np.outer(variance, variance).reshape(-1, 1), position, means


def _relative(square: float, weights: np.ndarray, means: np.ndarray) -> float:
    size = (weights * means.prod(1)).sum()
    return float(np.sqrt(np.maximum(square, 0) / size)) if size > 0 else np.nan


def diffusion_reference(
    problem: Problem,
    grid: Grid,
    noises: tuple[int, ...],
    samples: int,
    dt: float,
    seed: int,
    like: Tensor,
) -> DiffusionReference:
    """For the first view, from independent paths that carry the tangents of `noises`."""
    system, snapshots, observed = problem.system, problem.snapshots, problem.views[0].observed
    fields = len(observed) + len(observed) ** 2
    histogram = Histogram(
        around_nodes(grid), grid.points, observed, len(snapshots), like, (), fields, groups=2
    )
    for number, each in enumerate(plan_passes(snapshots, dt)):
        ensemble = Ensemble(
            system, each.clock, samples, derive_seed(seed, Stream.REFERENCE, number), like
        )
        chunks = ensemble.paths(list(each.times), tangents=noises, stage="reference")
        for chunk in chunks:
            halves = torch.arange(chunk.states.shape[2], device=like.device, dtype=torch.int32) % 2
            for row, time in enumerate(each.times.values()):
                if time > 0:
                    states = chunk.states[row : row + 1]
                    products = _products(system, observed, noises, chunk, row, time)
                    values = states[:, list(observed)], products[None]
                    histogram.add([snapshots.index(time)], states, *values, groups=halves)
    sums = inside(inside(distributed.total(histogram.sums), len(observed)), len(observed))
    return DiffusionReference(grid, sums.cpu().numpy())


def _products(
    system: System,
    observed: tuple[int, ...],
    noises: tuple[int, ...],
    paths: Trajectories,
    row: int,
    time: float,
) -> Tensor:
    """sum_k g_ik D_jk on each path, (d^2, paths)."""
    states = paths.states[row].unbind()
    sigma = system.sigma(states[0].new_full((), time), states)
    total = states[0].new_zeros(len(observed) ** 2, len(states[0]))
    for k, noise in enumerate(system.noises):
        column = torch.stack([filled(entries[k], states[0]) for entries in sigma])
        # Any other noise is white, and its scaled tangent is its column; or else it is not felt.
        tangent = paths.values[1 + noises.index(k), row] if k in noises else column
        for entry, (i, j) in zip(total, product(observed, repeat=2), strict=True):
            entry += noise.tangent_scale(time, time) * column[i] * tangent[j]
    return total
