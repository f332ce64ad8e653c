"""The paths that a density rests on, and the box that holds them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from torchfpk import limits
from torchfpk.pipeline.plan import Plan
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.integrator import Trajectories
from torchfpk.sampling.statistics import PathStatistics, path_statistics, refuse_coarse_numbers
from torchfpk.sampling.structure import needed_tangents, require_defined
from torchfpk.solver.domain import choose_grid

_CPU_CHUNK = 4096  # paths
_KEPT_BYTES = 2**26
_OVERRUN = 64  # steps, which is a few of the system's time scales


@dataclass(frozen=True, eq=False)
class Sample:
    """One set of paths. A large one is not kept, but integrated again when its tangents are due."""

    ensemble: Ensemble
    stats: PathStatistics
    noises: tuple[int, ...]  # whose tangents are needed
    kept: list[Trajectories] | None

    def chunks(self) -> Iterable[Trajectories]:
        """Every state and those tangents, at each record."""
        return self.kept or self.ensemble.paths(tangents=self.noises)


def ensemble_of(plan: Plan, replicate: int = 0) -> Ensemble:
    settings, like = plan.settings, plan.like("paths", plan.samples)
    seed, balanced = derive_seed(settings.seed, Stream.PATHS, replicate), settings.paths.balanced
    return Ensemble(
        plan.problem.system, plan.clock, plan.samples, seed, like, balanced, cpu_chunk=_CPU_CHUNK
    )


def draw_sample(plan: Plan, replicate: int = 0) -> Sample:
    """Integrate one set of paths, and see where they go."""
    system, clock = plan.problem.system, plan.clock
    with plan.stage("paths"):
        observed = {state for view in plan.problem.views for state in view.observed}
        noises = needed_tangents(system, plan.pilot, observed) if plan.structure else ()
        ensemble, kept = ensemble_of(plan, replicate), None
        if system.quantities:
            require_defined(system, plan.pilot)
        labels, overrun = range(len(system.labels)), min(_OVERRUN, clock.steps // 4 + 1)
        paths = partial(ensemble.paths, states=labels, overrun=overrun, stage="paths")
        values = (1 + len(noises)) * clock.records * len(labels) * plan.samples
        if values * plan.dtype.itemsize <= _KEPT_BYTES:
            with plan.stage("tangents" if noises else "paths"):
                kept = list(paths(tangents=noises))
        stats = path_statistics(ensemble, lambda: kept or paths())
    refuse_coarse_numbers(stats, ensemble)
    return Sample(ensemble, stats, noises, kept)


def with_box(plan: Plan, sample: Sample) -> Plan:
    """With a grid for each view."""
    problem = plan.problem
    with plan.stage("setup"):
        grids = [choose_grid(problem, v, sample.stats, sample.ensemble) for v in problem.views]
    stored = (7 * len(problem.snapshots) + plan.frames) * plan.settings.replicates
    limits.require(
        16.0 * stored * sum(np.prod(grid.points, dtype=float) for grid in grids),
        limits.TABLE_BYTES,
        "bytes for the stored densities",
        "Lower grid.points, replicates, or the number of snapshots.",
    )
    return replace(plan, grids=tuple(grids))
