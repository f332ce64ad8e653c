"""Solutions whose every number is known in closed form."""

from dataclasses import replace

import numpy as np
from scipy.stats import multivariate_normal, norm

from torchfpk.api.result import Result
from torchfpk.result.layout import to_dataset
from torchfpk.solution import Check, Evolution, Moments, Reference, Solution

CORRELATION = 0.4
MODEL = {
    "name": "drifting",
    "state": ["x", "v"],
    "params": {"k": 1.0},
    "drift": ["v", "-k*x"],
    "sigma": [[0], [1]],
    "hurst": [0.7],
    "initial": {"mean": [-1, 0.5], "cov": [[0.16, 0], [0, 0.25]]},
}


def mean(t):
    return np.stack([-1 + 0.5 * t, 0.5 - 0.2 * t], axis=-1)


def std(t):
    return np.stack([0.4 + 0.1 * t, 0.5 + 0.05 * t], axis=-1)


def evolution(axes, snapshots, shift=0.0, unit=1.0, frames=0):
    """A Gaussian that drifts and spreads until t = 2, with both means moved by `shift`."""
    snapshots = np.array(snapshots, dtype=float)
    dense = np.union1d(np.arange(21) / 10, snapshots)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1) / unit

    def joint(times):
        shape = np.array([[1, CORRELATION], [CORRELATION, 1]])
        laws = [
            multivariate_normal(mean(t) + shift, shape * np.outer(*[std(t)] * 2)) for t in times
        ]
        return np.reshape([law.pdf(grid) for law in laws], (-1, *grid.shape[:2])) / unit**2

    means, stds = (mean(dense) + shift) * unit, std(dense) * unit
    diffusion = np.zeros((len(snapshots), 2, 2, *grid.shape[:2]))
    diffusion[:, 1, 0] = 0.1 * grid[..., 0]
    diffusion[:, 1, 1] = 0.5
    frame_times = np.linspace(0, 2, frames)
    return Evolution(
        times=snapshots,
        pdf=joint(snapshots),
        moments=Moments(
            dense,
            np.stack([means, stds, 0 * stds, 3 + 0 * stds], axis=-1),
            np.full(len(dense), CORRELATION),
        ),
        marginals=tuple(norm.pdf(axes[i], means[:, [i]], stds[:, [i]]) for i in range(2)),
        mass=1 - 1e-9 * dense,
        negative_mass=1e-12 * dense,
        outflow=1e-9 * dense,
        drift=np.tile(np.stack([grid[..., 1], -grid[..., 0]]), (len(snapshots), 1, 1, 1)),
        diffusion=diffusion,
        frame_times=frame_times,
        frames=joint(frame_times),
    )


def solution(snapshots=(0.5, 2.0), points=(41, 33), shifts=(), reference=False, unit=1.0, frames=0):
    """With `shifts`, the mean of replicates that are moved by those amounts."""
    axes = (np.linspace(-5, 5, points[0]) * unit, np.linspace(-4, 4, points[1]) * unit)
    exact = found = evolution(axes, snapshots, unit=unit, frames=frames)
    replicates = tuple(evolution(axes, snapshots, shift, unit) for shift in shifts)
    if replicates:
        found = replace(
            exact,
            pdf=np.mean([each.pdf for each in replicates], axis=0),
            marginals=tuple(np.mean([r.marginals[i] for r in replicates], axis=0) for i in (0, 1)),
            moments=evolution(axes, snapshots, np.mean(shifts), unit).moments,
        )
    count = len(snapshots)
    cells = np.full((count, 100, 100), 1e-4)
    return Solution(
        names=("x", "v"),
        axes=axes,
        evolution=found,
        replicates=replicates,
        path_moments=exact.moments,
        bin_edges=(np.linspace(-5, 5, 5) * unit, np.linspace(-4, 4, 4) * unit),
        counts=np.tile(np.arange(12.0).reshape(4, 3), (count, 1, 1)),
        checks=(Check("outflow", True, 2e-9, 1e-3, "Little mass left the box."),),
        seconds={"total": 1.5, "paths": 0.5, "solver": 1.0},
        statistics={"steps": np.int64(200), "dt": np.float32(0.25), "device": "cpu"},
        reference=Reference("exact", 0, exact.pdf, cells, exact.moments) if reference else None,
        errors={"l1": [0.01 * (k + 1) for k in range(count)]} if reference else {},
    )


def wrap(found, **model):
    return Result(to_dataset(found, MODEL | model, {"samples": 2000, "solver": {"name": "plain"}}))


def result(**options):
    return wrap(solution(**options))


def stopped(snapshots, status="diverged"):
    """A run that ended early."""
    found = solution(snapshots)
    failure = "The solver stopped at t = 2. Use solver=regularized."
    return wrap(replace(found, evolution=replace(found.evolution, status=status, failure=failure)))
