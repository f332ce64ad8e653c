"""`tail=`: a grid that holds the tails, and a density whose tails are verified by rare paths."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from torchfpk import limits
from torchfpk.accuracy.tails import TailCorrection
from torchfpk.accuracy.tails_depth import verified_depths
from torchfpk.grid import Grid
from torchfpk.pipeline.horizon import first_steps
from torchfpk.pipeline.plan import Plan
from torchfpk.problem import View
from torchfpk.rare.histograms import Histograms
from torchfpk.rare.reach import Reach, find_reach
from torchfpk.rare.sampling import Demand, Outcome, sample
from torchfpk.runtime import monitor
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.solution import Check, Solution, interrupted, with_check

RIGHT = 1.25  # the factor within which a tail is to be
STANDARD_ERROR, _BIAS = 0.09, 0.06  # of the paths; with the correction's own, they make up RIGHT
_DEMAND = Demand(STANDARD_ERROR, _BIAS, 1e8)
_FALL_PER_CELL = 3.0  # of the logarithm of a tail, at the most
_MOST_POINTS = (limits.MAX_POINTS, 241)  # per axis, with one axis and with two
_COARSEST = 1.5  # by which a cell may grow, once those points are used
_REPLACED = ("outflow", "negative_mass")  # checks of what the rare paths have replaced
_WHEN = "while the tails were sampled"
_STOPPED = "The run stopped before its tails were verified."


def with_tails(plan: Plan) -> Plan:
    """With the reach of each view's tails, and grids that hold them."""
    problem, depth = plan.problem, plan.settings.tail or 0.0
    seed, (clock, finest) = derive_seed(plan.settings.seed, Stream.RARE, 1), first_steps(plan)
    reaches, grids = [], []
    with plan.stage("tail"):
        like = plan.like("tail", int(_DEMAND.chains))
        monitor.report("rare paths", 0.0)
        for view, grid in zip(problem.views, plan.grids, strict=True):
            reach = None
            if len(grid.periodic) < len(grid.points):
                asked = problem.system, view.observed, problem.snapshots, depth
                reach = find_reach(*asked, clock, finest, seed, like)
            reaches.append(reach)
            grids.append(_widened(grid, reach) if reach else grid)
    return replace(plan, grids=tuple(grids), reaches=tuple(reaches))


def _widened(grid: Grid, reach: Reach) -> Grid:
    """A box that holds the tails, with cells as small as before, and as they need."""
    bounds, points = list(grid.bounds), list(grid.points)
    for axis in set(range(len(points))) - set(grid.periodic):
        (low, high), step = bounds[axis], grid.spacing[axis]
        most = max(_MOST_POINTS[len(points) - 1], points[axis]) - 1
        more = np.array([low - reach.low[axis], reach.high[axis] - high]).clip(0)
        more[[side for closed, side in grid.closed if closed == axis]] = 0
        room = _COARSEST * most * step - (high - low)
        if more.sum() > room:  # the check will fail, but the bulk of the density is not lost
            more = more.clip(max=max(room / 2, room - more.min()))
        low, high = bounds[axis] = low - float(more[0]), high + float(more[1])
        cells = (high - low) / min(step, reach.fall[axis] * _FALL_PER_CELL)
        needed = math.ceil(min(cells - 1e-6, most)) + 1
        points[axis] = max(points[axis], needed)
    return replace(grid, bounds=tuple(bounds), points=tuple(points))


def correct_tails(plan: Plan, index: int, solution: Solution) -> Solution:
    """One view's solution with its tails corrected, their verified depth, and the check `tail`."""
    problem, depth, evolution = plan.problem, plan.settings.tail or 0.0, solution.evolution
    view, unverified = problem.views[index], partial(Check, "tail", False, 1.0, depth)
    if not (reach := plan.reaches[index]):
        return with_check(solution, unverified("A periodic state has no tails. Leave out tail."))
    if evolution.status != "complete":
        return with_check(solution, unverified(_STOPPED))
    like, groups = plan.like("tail", int(_DEMAND.chains)), max(len(solution.replicates), 1)
    asked = problem.system, view.observed, problem.snapshots, depth
    make = partial(Histograms, *asked, solution.grid, evolution.moments.times, groups, like)
    seed = derive_seed(plan.settings.seed, Stream.RARE, 2)
    with plan.stage("tail"):
        try:
            outcome = sample(make, reach.clock, replace(_DEMAND, finest=reach.finest), seed, like)
        except KeyboardInterrupt:
            return with_check(interrupted(solution, _WHEN), unverified(_STOPPED))
        solution = _corrected(
            solution, view, depth, replace(outcome, paths=outcome.paths + reach.paths)
        )
    return interrupted(solution, _WHEN) if outcome.interrupted else solution


def _corrected(
    solution: Solution, view: View, depth: float, outcome: Outcome[Histograms]
) -> Solution:
    joint, undefined, axes = outcome.target.read(outcome.estimate)
    grid = solution.grid
    correct = TailCorrection(grid, joint, axes)
    evolution = correct(solution.evolution)

    def depths(factor: float) -> np.ndarray:
        """(axes, snapshots, sides). Paths that are not numbers may belong to any tail."""
        each = [
            verified_depths(evolution, i, grid.axes[i], a, factor, depth) for i, a in axes.items()
        ]
        found = np.array(each).clip(undefined / (factor - 1), 1)
        for axis, side in grid.without_tails:
            found[list(axes).index(axis), :, side] = 0
        return found

    right = depths(RIGHT)
    right[:, evolution.times == 0] = 0  # the start is given, and may be a point
    worst = float(right.max())
    message = f"The marginals' exceedance probabilities are right to 25% down to {worst:.2g}"
    if worst > depth:
        axis, snapshot, side = np.unravel_index(right.argmax(), right.shape)
        name = solution.names[list(axes)[axis]]
        message += (
            f" only, in the {('lower', 'upper')[side]} tail of {name} "
            f"at t = {evolution.times[snapshot]:g}: {_shortfall(outcome, undefined > depth / 4)}"
        )
    change = np.abs(evolution.pdf - solution.evolution.pdf).reshape(len(joint), -1).sum(1)
    statistics = {
        "tail_paths": outcome.paths,
        "tail_dt": outcome.target.clock.dt,
        "tail_l1_change": float(change.max() * grid.cell_area),
    }
    solution = replace(
        solution,
        evolution=evolution,
        replicates=tuple(correct(each, group) for group, each in enumerate(solution.replicates)),
        checks=tuple(check for check in solution.checks if check.name not in _REPLACED),
        estimated_errors=solution.estimated_errors
        | {"tail_depth": depths(2.0).max((0, 2)).tolist()},
        statistics=solution.statistics | statistics,
    )
    message += "." + _changes(view, grid, solution.names)
    message += "".join(
        f" The range of {solution.names[i]} ends at {grid.bounds[i][end]:.4g}."
        for i, end in grid.closed
    )
    return with_check(solution, Check("tail", worst <= depth, worst, depth, message))


def _shortfall(outcome: Outcome[Histograms], undefined: bool) -> str:
    if undefined:
        return (
            "rarer paths leave the domain of the equations. Keep the arguments of log, sqrt and "
            "fractional powers positive, as in sqrt(max(x, 0))"
        )
    if outcome.interrupted:
        return "the run was interrupted"
    if outcome.bias > _BIAS:
        return f"a time step of {outcome.target.clock.dt:.3g} biases it. Set a smaller paths.dt"
    if outcome.error > STANDARD_ERROR:
        return "the limit of work was reached. Ask for fewer snapshots, or a larger tail"
    return (
        "it is too long for the grid, or too steep, as at an edge of the state's range. Raise "
        "grid.points, or solve for a logarithm of the state"
    )


def _changes(view: View, grid: Grid, names: tuple[str, ...]) -> str:
    """What was done to the bounds and the points that the user gave."""
    changes = [
        f" The bounds of {name} were widened to [{used[0]:.4g}, {used[1]:.4g}]."
        for name, given, used in zip(names, view.bounds, grid.bounds, strict=False)
        if given and tuple(given) != tuple(used)
    ]
    if view.points and tuple(view.points) != tuple(grid.points):
        changes.append(f" The grid has {' x '.join(map(str, grid.points))} points.")
    return "".join(changes)
