"""Solutions whose every number is known in closed form."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.stats import multivariate_normal, norm

from torchfpk.api.result import Result
from torchfpk.grid import Grid
from torchfpk.result.layout import to_dataset
from torchfpk.solution import Check, Evolution, Moments, Reference, Solution

FORMAT_1 = Path(__file__).parents[1] / "data" / "format1" / "result.nc"
CORRELATION = 0.4
MODEL = {
    "name": "drifting",
    "state": ["x", "v"],
    "params": {"k": 1.0},
    "drift": ["v", "-k*x"],
    "sigma": [[0], [1]],
    "hurst": [0.7],
    "snapshots": [0.5, 2.0],
    "initial": {"mean": [-1, 0.5], "cov": [[0.16, 0], [0, 0.25]]},
}


def mean(t):
    return np.stack([-1 + 0.5 * t, 0.5 - 0.2 * t], axis=-1)


def std(t):
    return np.stack([0.4 + 0.1 * t, 0.5 + 0.05 * t], axis=-1)


def upward(x, t, shift=0.0):
    """Rice's integral of max(v, 0) p(x, v) over v."""
    (mean_x, mean_v), (std_x, std_v) = np.moveaxis(np.array([mean(t) + shift, std(t)]), -1, 1)
    centre = mean_v + CORRELATION * std_v * (x - mean_x) / std_x
    spread = std_v * np.sqrt(1 - CORRELATION**2)
    positive = spread * norm.pdf(centre / spread) + centre * norm.cdf(centre / spread)
    return norm.pdf(x, mean_x, std_x) * positive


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
        upward=(
            upward(axes[0] / unit, dense[:, None], shift),
            np.zeros((len(dense), len(axes[1]))),
        ),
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
            upward=tuple(np.mean([r.upward[i] for r in replicates], axis=0) for i in (0, 1)),
            moments=evolution(axes, snapshots, np.mean(shifts), unit).moments,
        )
    count = len(snapshots)
    cells = np.full((count, 100, 100), 1e-4)
    return Solution(
        names=("x", "v"),
        grid=Grid(tuple((x[0], x[-1]) for x in axes), tuple(map(len, axes))),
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
        displacements=(0,),
    )


def periodic(found, axis, nodes=None):
    """The same solution with one axis as a circle, whose cells lie about its nodes or these."""
    nodes, bounds = found.axes[axis] if nodes is None else nodes, list(found.grid.bounds)
    half = (nodes[1] - nodes[0]) / 2
    bounds[axis] = nodes[0] - half, nodes[-1] + half
    return replace(found, grid=Grid(tuple(bounds), found.grid.points, (axis,)))


def first_state(found):
    """The same solution as if only x had been observed."""

    def moments(of):
        return Moments(of.times, of.values[:, :1], np.nan * of.correlation)

    def reduced(of):
        return replace(
            of,
            pdf=of.pdf.sum(-1) * step,
            moments=moments(of.moments),
            marginals=of.marginals[:1],
            drift=of.drift[:, :1, :, 0],
            diffusion=of.diffusion[:, 1:, 1:, :, 0],
            frames=of.frames.sum(-1) * step,
            upward=(),
        )

    step, reference = np.diff(found.axes[1]).mean(), found.reference
    return replace(
        found,
        names=("x",),
        grid=Grid(found.grid.bounds[:1], found.grid.points[:1]),
        evolution=reduced(found.evolution),
        replicates=tuple(map(reduced, found.replicates)),
        path_moments=moments(found.path_moments),
        bin_edges=found.bin_edges[:1],
        counts=found.counts.sum(-1),
        reference=reference
        and Reference(
            "exact",
            0,
            reference.pdf.sum(-1) * step,
            reference.cells.sum(-1),
            moments(reference.moments),
        ),
        displacements=(),
    )


def changed(found, **parts):
    """The solution with other parts in its evolution."""
    return replace(found, evolution=replace(found.evolution, **parts))


def audited(found, l1=0.02, tail_depth=1e-3):
    count = len(found.evolution.times)
    measures = {"l1": l1, "tail_depth": tail_depth}
    estimates = {key: np.broadcast_to(value, count).tolist() for key, value in measures.items()}
    return replace(found, estimated_errors=estimates)


def without_equation(found):
    drift, diffusion = found.evolution.drift, found.evolution.diffusion
    found = changed(found, drift=np.nan * drift, diffusion=np.nan * diffusion)
    return replace(found, statistics={"method": "paths alone"})


def wrap(found, **model):
    return Result(to_dataset(found, MODEL | model, {"samples": 2000, "solver": {"name": "plain"}}))


def result(**options):
    return wrap(solution(**options))


def stopped(snapshots, status="diverged"):
    """A run that ended early."""
    found = solution(snapshots)
    failure = "The solver stopped at t = 2. Use solver=regularized."
    return wrap(replace(found, evolution=replace(found.evolution, status=status, failure=failure)))
