"""From a tally of plain paths, and the equation's solution if any, to one view's solution."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchfpk.accuracy.audit import NARROW, WARNING_L1, edge_depths, tail_depths, unless_narrow
from torchfpk.accuracy.checks import outflow_check
from torchfpk.accuracy.correction import (
    CORRECTED,
    EQUATION,
    PATHS,
    DensityEstimate,
    best_estimate,
    count_splines,
    on_nodes,
)
from torchfpk.accuracy.counted import SHARES, quantiles_of
from torchfpk.accuracy.resolution import FineErrors, fine_errors, narrow_check, unresolved_errors
from torchfpk.accuracy.tally import Tally
from torchfpk.grid import Grid
from torchfpk.pipeline.plan import Plan
from torchfpk.pipeline.sample import Sample
from torchfpk.references.metrics import L1_CELLS, cell_probabilities, pooled, resample
from torchfpk.runtime import monitor
from torchfpk.solution import Check, Evolution, Solution, with_check
from torchfpk.solver.history import History, marginal_moments

_MOST_POINTS = {1: 2001, 2: 401}  # per axis, by the number of axes
_BETWEEN = 0.7  # the splines between snapshots, over those at one


@dataclass(frozen=True, eq=False)
class Smoothed:
    """One view's best densities from the paths so far."""

    view: int
    equation: Solution | None  # at the tally's times
    grid: Grid  # for the result
    estimates: dict[int, DensityEstimate]  # by their rows in the tally
    errors: np.ndarray  # (snapshots, 2), in L1: from sampling, and from the step and the grid
    fine: tuple[FineErrors, ...] = ()  # at the snapshots


def smooth_snapshots(plan: Plan, tally: Tally, before: Smoothed, grid_error: float) -> Smoothed:
    """Fit the snapshots, and refine the grid until it loses no more than `grid_error`."""
    times, grid = plan.problem.snapshots, before.grid
    rows = tally.paths.rows(times)
    estimates = {row: _estimate(tally, before, row, before.estimates.get(row)) for row in rows}
    later = np.array(rows) > 0  # a start may be a point, which no grid holds
    while True:
        lost = np.array([estimate.grid_error(grid) for estimate in estimates.values()])
        fine = tuple(
            fine_errors(on_nodes(estimates[row], grid), grid, tally.kept(before.view, i), times[i])
            for i, row in enumerate(rows)
        )
        narrow = np.array([each.of_the_grid(_limit(plan)).max() for each in fine])
        most = _MOST_POINTS[len(grid.points)]
        points = tuple(max(n, min(n + n // 4 * 2, most)) for n in grid.points)
        if np.maximum(lost, narrow)[later].max() <= grid_error or points == grid.points:
            break
        grid = replace(grid, points=points)
    sampling = [estimate.sampling_error() for estimate in estimates.values()]
    # What the finer cells show beyond the sampling error is not mended by more paths.
    hidden = np.square([each.errors.max() for each in fine]) - np.square(sampling)
    lost = np.maximum(lost, np.sqrt(hidden.clip(0)))
    errors = np.transpose([sampling, np.hypot(lost, plan.step_error or 0.0)])
    return replace(before, grid=grid, estimates=estimates, errors=errors, fine=fine)


def _limit(plan: Plan) -> float:
    """The L1 error above which the run warns."""
    return plan.settings.tolerance or WARNING_L1


def smooth_between(tally: Tally, smoothed: Smoothed) -> Smoothed:
    """With a density of the same kind at each dense time."""
    estimate, estimates, count = None, {}, len(tally.paths.times)
    for row in range(count):
        estimate = smoothed.estimates.get(row) or _estimate(
            tally, smoothed, row, estimate, _BETWEEN
        )
        estimates[row] = estimate
        monitor.report("fit", (row + 1) / count)
    return replace(smoothed, estimates=estimates)


def _estimate(
    tally: Tally, smoothed: Smoothed, row: int, like: DensityEstimate | None, fineness: float = 1.0
) -> DensityEstimate:
    grid = tally.grids[smoothed.view]
    solved = smoothed.equation.evolution.pdf if smoothed.equation else np.empty(0)
    equation = solved[row] if row < len(solved) else None
    splines = round(fineness * count_splines(tally.samples, len(grid.points)))
    counts = tally.in_box(smoothed.view, row)
    return best_estimate(counts, tally.samples, grid, equation, splines, like)


def at_snapshots(equation: Solution, rows: list[int]) -> Solution:
    """What an equation reached of some rows of the dense times."""
    found = equation.evolution
    rows = [row for row in rows if row < len(found.times)]
    names = ("times", "pdf", "drift", "diffusion")
    evolution = replace(found, **{name: getattr(found, name)[rows] for name in names})
    return replace(equation, evolution=evolution, counts=equation.counts[rows])


def to_solution(
    plan: Plan, sample: Sample, tally: Tally, smoothed: Smoothed, stopped: bool = False
) -> Solution:
    """At the times that have been fitted. `stopped` says that Ctrl-C ended the work."""
    view, grid, equation = smoothed.view, smoothed.grid, smoothed.equation
    rows, evolution = tally.paths.rows(plan.problem.snapshots), _evolution(plan, tally, smoothed)
    estimates = [smoothed.estimates[row] for row in rows]
    method = _describe([estimate.method for estimate in estimates], evolution.times)
    if failure := equation.evolution.failure if equation else plan.fallback:
        cause = "" if plan.problem.system.quantities else "the equation failed: "
        method += f", since {cause}{failure.rstrip('.')}"
    statistics: dict[str, float | int | str] = {
        **(equation.statistics if equation else {}),
        "time_scale": 1 / plan.pilot.rate,
        "method": method,
        "density_paths": estimates[0].samples,
        "density_dt": tally.paths.passes[0].clock.dt,
        "step_error": plan.step_error or 0.0,
    }
    observed = plan.problem.views[view].observed
    outside = max(1 - each.counts.sum() / each.samples for each in smoothed.estimates.values())
    held = tally.samples if equation and outside < (1 - evolution.mass).max() / 2 else 0
    solution = Solution(
        tuple(plan.problem.system.labels[state] for state in observed),
        grid,
        evolution,
        sample.stats.moments(observed),
        grid.edges((L1_CELLS,) * len(observed)),
        np.array([pooled(estimate.counts) for estimate in estimates]),
        () if tally.paths.escapes else (outflow_check(evolution, held),),
        statistics,
    )
    if equation and len(equation.counts) > rows[-1]:  # the paths behind the coefficients
        solution = replace(solution, bin_edges=equation.bin_edges, counts=equation.counts[rows])
    errors = np.hypot(*smoothed.errors.T).tolist()
    # These paths made the fit, so whatever they show it to miss was too narrow for it.
    if unresolved := unresolved_errors([each.above(_limit(plan)) for each in smoothed.fine]):
        solution = _counted(solution, tally, smoothed, _limit(plan))
        counted = solution.quantiles is not None
        solution = with_check(
            solution, narrow_check(unresolved, evolution.times, _limit(plan), counted)
        )
    if not plan.settings.tolerance:  # an audit adds its own evidence to this
        stated = {"l1": errors} if plan.settings.audit else {}
        return replace(solution, estimated_errors=stated | unresolved)
    cells = cell_probabilities(evolution.pdf, grid, len(tally.in_box(view, 0)))
    depths = unless_narrow(tail_depths(evolution, cells, tally, view), unresolved, solution)
    return replace(
        solution,
        estimated_errors={"l1": errors, "tail_depth": depths, **unresolved}
        | edge_depths(evolution, cells, tally, view),
        checks=(_verdict(plan, smoothed, estimates[0].samples, stopped), *solution.checks),
    )


def _counted(solution: Solution, tally: Tally, smoothed: Smoothed, limit: float) -> Solution:
    """With the paths' own quantiles and moments for each marginal that the grid cannot hold."""
    moments, axes = solution.evolution.moments, len(solution.names)
    values, correlation = moments.values.copy(), moments.correlation.copy()
    quantiles = np.full((len(smoothed.fine), axes, len(SHARES)), np.nan)
    for snapshot, row in enumerate(np.searchsorted(moments.times, solution.evolution.times)):
        paths, narrow = (
            tally.kept(smoothed.view, snapshot),
            smoothed.fine[snapshot].above(limit),
        )
        if not (narrow.any() and np.isfinite(paths).all()):
            continue
        for axis in np.flatnonzero(narrow[:axes]):
            quantiles[snapshot, axis] = quantiles_of(paths[axis])
            values[row, axis] = marginal_moments(paths[axis], np.ones_like(paths[:1]), 4)
        if axes == 2 and np.ptp(paths, axis=1).all():
            correlation[row] = np.corrcoef(paths)[0, 1]
    moments = replace(moments, values=values, correlation=correlation)
    solution = replace(solution, evolution=replace(solution.evolution, moments=moments))
    if np.isnan(quantiles).all():
        return solution
    statistics = solution.statistics | {"counted_paths": paths.shape[1]}
    return replace(solution, statistics=statistics, quantiles=quantiles)


def _evolution(plan: Plan, tally: Tally, smoothed: Smoothed) -> Evolution:
    """Marginals and moments come from the joint density at each time, so all three agree."""
    grid, equation, times = smoothed.grid, smoothed.equation, tally.paths.times
    frames = times[np.searchsorted(times, np.linspace(0, times[-1], plan.frames))]
    history = History(grid, plan.problem.snapshots, frames)
    for row, estimate in smoothed.estimates.items():
        masses = torch.from_numpy(on_nodes(estimate, grid) * grid.cell_area)
        history.record(float(times[row]), masses, 1 - masses.sum())

    def coefficients(time: float) -> tuple[Tensor, Tensor]:
        (row,), axes = tally.paths.rows([time]), len(grid.points)
        drift = np.full((axes, *grid.points), np.nan)
        diffusion = np.full((axes, *drift.shape), np.nan)
        if equation and row < len((solved := equation.evolution).times):
            drift = resample(solved.drift[row], equation.grid, grid)
            diffusion = resample(solved.diffusion[row], equation.grid, grid)
        return torch.from_numpy(drift), torch.from_numpy(diffusion)

    return history.finish(coefficients, "complete", "")


def _verdict(plan: Plan, smoothed: Smoothed, samples: int, stopped: bool) -> Check:
    errors, tolerance = np.hypot(*smoothed.errors.T), _limit(plan)
    worst = int(errors.argmax())
    time, (sampling, rest) = plan.problem.snapshots[worst], smoothed.errors[worst]
    message = f"The L1 error is estimated at {errors[worst]:.2g}, at t = {time:.4g}."
    if not ((passed := bool(errors[worst] <= tolerance)) or stopped):
        if smoothed.fine[worst].above(tolerance).any():
            cause = NARROW
        elif sampling >= rest:
            cause = (
                f"More than {samples:,} paths are needed, and beyond the limit of work. "
                "Raise tolerance, or end the run sooner."
            )
        elif (plan.step_error or 0.0) > rest / 2:
            cause = f"The paths' time step biases it. Set paths.dt={plan.dt / 4:.2g}."
        else:
            cause = (
                "The density is too sharp for the fit. Tighten model.bounds, or raise tolerance."
            )
        message += (
            f" That is the best result so far: tolerance={tolerance:g} is out of reach. {cause}"
        )
    return Check("accuracy", passed, float(errors[worst]), tolerance, message)


def _describe(methods: list[str], times: np.ndarray) -> str:
    used = [method for method in (EQUATION, CORRECTED, PATHS) if method in methods]
    if len(used) == 1:
        return used[0]
    listed = {
        m: [f"{t:g}" for t, own in zip(times, methods, strict=True) if own == m] for m in used
    }
    return "; ".join(
        f"{method} at t = {', '.join(at)}" if len(at) < 6 else f"{method} at {len(at)} snapshots"
        for method, at in listed.items()
    )
