"""From the tangents of one set of paths to each view's equation, and from that to its solution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import chain

import numpy as np
import torch

from torchfpk.accuracy.checks import Evidence, run_checks, suspicion_of
from torchfpk.estimators.bins import Bins
from torchfpk.estimators.estimation import Estimation, between_records
from torchfpk.estimators.truncation import TargetStatistics
from torchfpk.expressions.trees import is_timed
from torchfpk.grid import Grid
from torchfpk.paths.clock import Clock
from torchfpk.pipeline.plan import Plan
from torchfpk.pipeline.sample import Sample
from torchfpk.problem import System
from torchfpk.runtime.device import choose_device
from torchfpk.sampling.linearization import Linearization
from torchfpk.solution import Solution, interrupted
from torchfpk.solver.diagnosis import beyond_a_grid, holds_paths
from torchfpk.solver.history import History
from torchfpk.solver.march import Equation, march
from torchfpk.solver.regularization.nudging import PathHistogram
from torchfpk.solver.regularization.stein import SteinScore, needs_stein_score
from torchfpk.solver.schemes import Regularized
from torchfpk.solver.start import choose_start
from torchfpk.solver.walls import find_walls

_HISTOGRAM_BINS = 80  # per axis, or as many as the grid has cells


@dataclass(frozen=True, eq=False)
class Pooled:
    """The sums that one view keeps of the paths and their tangents, over all the ranks."""

    observed: tuple[int, ...]
    grid: Grid
    estimation: Estimation
    histogram: Bins
    targets: TargetStatistics
    stein: SteinScore | None  # if the solver will need it


def solve_equations(plan: Plan, sample: Sample, times: tuple[float, ...] = ()) -> list[Solution]:
    """Every view, at the snapshots or at `times`. Ctrl-C keeps those that are finished."""
    solutions: list[Solution] = []
    for pooled in pool_tangents(plan, sample, times):
        try:
            equation = estimate_equation(plan, sample, pooled, times)
            solutions.append(solve_equation(plan, sample, pooled, equation, times))
        except KeyboardInterrupt:
            if not solutions:
                raise
            return [interrupted(done, "before the other pairs") for done in solutions]
        if solutions[-1].evolution.status == "interrupted":
            break
    return solutions


def pool_tangents(plan: Plan, sample: Sample, times: tuple[float, ...] = ()) -> list[Pooled]:
    """One pass over the paths serves every view."""
    ensemble, stats, settings = sample.ensemble, sample.stats, plan.settings
    assert plan.structure
    options, views = (plan.structure, settings.estimator, settings.paths.shorten), []
    with plan.stage("setup"):
        for view, grid in zip(plan.problem.views, plan.grids, strict=True):
            estimation = Estimation(view.observed, grid, ensemble, stats, *options)
            shape = tuple(min(points - 1, _HISTOGRAM_BINS) for points in grid.points)
            views.append(
                (grid, estimation, Bins(grid, shape, len(stats.times), 0, ensemble.device))
            )
    # The classical equation takes nothing from the paths, which are counted for the result.
    counted = sorted(set(map(ensemble.clock.nearest_record, times or plan.problem.snapshots)))
    with plan.stage("tangents"):
        for paths, chunk in zip(ensemble.chunks("tangents"), sample.chunks(), strict=True):
            tangents = dict(zip(sample.noises, chunk.values[1:], strict=True))
            for _, estimation, histogram in views:
                only = None if estimation.closure.targets or stats.escaped.any() else counted
                estimation.add_chunk(chunk.states, tangents, paths.start, histogram, only)
        pooled = [_finished(plan, sample, *view) for view in views]
        _add_linearization([each.stein for each in pooled if each.stein], sample)
    return pooled


def _finished(
    plan: Plan, sample: Sample, grid: Grid, estimation: Estimation, histogram: Bins
) -> Pooled:
    structure, solver, closure = plan.structure, plan.settings.solver, estimation.closure
    assert structure
    histogram.combine_ranks()
    targets, stein = estimation.finish(), None
    if isinstance(solver, Regularized) and solver.guide and not structure.exact_tangent:
        means = torch.tensor(targets.mean, device=sample.ensemble.device)
        if needs_stein_score(closure, grid, sample.stats, means, structure.rate):
            stein = SteinScore(closure.pair, grid, sample.stats, means.device)
    return Pooled(closure.pair, grid, estimation, histogram, targets, stein)


def _add_linearization(scores: Sequence[SteinScore], sample: Sample) -> None:
    if not scores:
        return
    linearization = Linearization(sample.ensemble, sample.stats)
    for inputs in sample.ensemble.inputs("linearization"):
        for record in linearization.records(*inputs):
            for score in scores:
                score.add(record)
    for score in scores:
        score.combine_ranks()


def estimate_equation(
    plan: Plan, sample: Sample, pooled: Pooled, times: tuple[float, ...] = ()
) -> Equation:
    """Fit the conditional means, which give the coefficients."""
    system, clock, rate, stats = plan.problem.system, plan.clock, plan.pilot.rate, sample.stats
    closure, bins, gap = pooled.estimation.closure, pooled.histogram, clock.dt * clock.stride
    exact = plan.structure and plan.structure.exact_tangent
    stein = pooled.stein and lru_cache(maxsize=2)(pooled.stein)
    with plan.stage("estimator"):
        return Equation(
            pooled.grid,
            pooled.estimation.fit(),
            _stops(clock, times or plan.problem.snapshots),
            system.breakpoints(clock.end, gap),
            rate,
            bool(closure.targets),
            closure.estimates_drift,
            _is_autonomous(system),
            find_walls(system, pooled.observed, pooled.grid, stats),
            None
            if exact
            else PathHistogram(stats.samples, bins.shape, gap * rate, bins.counts, rate),
            partial(between_records, stein, clock) if stein else None,
            beyond_a_grid(system, pooled.observed, stats),
            holds_paths(pooled.grid, pooled.observed, stats),
            suspicion_of(pooled.estimation.own_fit, bool(plan.linear)),
        )


def solve_equation(
    plan: Plan, sample: Sample, pooled: Pooled, equation: Equation, times: tuple[float, ...] = ()
) -> Solution:
    """Step it through time, and check the result against the paths."""
    grid, stats, clock, stops = pooled.grid, sample.stats, plan.clock, equation.stops
    device = choose_device(plan.settings.device, "solver", math.prod(grid.points))
    with plan.stage("solver"):
        start = choose_start(sample.ensemble, pooled.observed, grid, stats, stops).to(device)
        frames = stops[
            np.searchsorted(stops, np.linspace(0, clock.end, 0 if times else plan.frames))
        ]
        history = History(grid, times or plan.problem.snapshots, frames)
        outcome = march(equation, plan.settings.scheme, start, history)
    with plan.stage("checks"):
        evolution, bins = outcome.evolution, pooled.estimation.bins
        names = tuple(plan.problem.system.names[state] for state in pooled.observed)
        moments = stats.moments(pooled.observed)
        evidence = Evidence(
            moments,
            stats.samples,
            pooled.targets,
            outcome.comparisons,
            start.time,
            _leaving(sample, pooled.histogram),
            equation.diagnosis,
            equation.holds_paths,
            equation.suspicion,
        )
        checks = run_checks(evolution, grid, names, evidence)
        counts = [bins.counts(clock.nearest_record(t)).cpu().numpy() for t in evolution.times]
    statistics: dict[str, float | int | str] = {
        "device": str(sample.ensemble.device),
        "time_scale": 1 / equation.rate,
        "path_steps": clock.steps,
        "path_dt": clock.dt,
        "records": clock.records,
        "guided": int(pooled.stein is not None),
        "handover_time": start.time,
        "solver_steps": outcome.steps,
        "solver_intervals": outcome.intervals,
    }
    counted = np.reshape(counts, (len(counts), *bins.shape))
    found = Solution(names, grid, evolution, moments, bins.edges, counted, checks, statistics)
    return replace(found, suspicion=equation.suspicion)


def _leaving(sample: Sample, histogram: Bins) -> tuple[np.ndarray, np.ndarray] | None:
    """If paths escape, the shares at each record that have, and that are not in the box."""
    stats = sample.stats
    if not stats.escaped.any():
        return None
    inside = torch.stack([histogram.counts(record).sum() for record in range(len(stats.times))])
    return stats.escaped[:, 0].sum(1), 1 - inside.cpu().numpy() / stats.samples


def _is_autonomous(system: System) -> bool:
    """Whether the system is known not to depend on time. A callable may."""
    if not (trees := system.expressions):
        return False
    return not any(map(is_timed, chain(trees.drift, *trees.sigma)))


def _stops(clock: Clock, snapshots: tuple[float, ...]) -> np.ndarray:
    """The records and the snapshots. A snapshot replaces a record that it all but equals."""
    times = clock.record_times
    for snapshot in snapshots:
        record = clock.nearest_record(snapshot)
        if record and abs(times[record] - snapshot) <= 1e-7 * clock.dt:
            times[record] = snapshot
    return np.union1d(times, snapshots)
