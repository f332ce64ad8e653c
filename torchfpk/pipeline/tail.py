"""`tail=`: a grid that holds the tails, and a density whose tails are verified by rare paths."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from torchfpk import limits
from torchfpk.accuracy.tails import Mender
from torchfpk.accuracy.tails_depth import verified_depths
from torchfpk.grid import Grid
from torchfpk.pipeline.passage import first_steps
from torchfpk.problem import Problem, View
from torchfpk.rare.histograms import Histograms
from torchfpk.rare.reach import Reach, find_reach
from torchfpk.rare.sampling import Demand, Outcome, sample
from torchfpk.runtime.progress import Progress
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.pilot import Pilot
from torchfpk.settings import Settings
from torchfpk.solution import Check, Solution, interrupted

RIGHT = 1.25  # the factor within which a tail is to be
STANDARD_ERROR, _BIAS = 0.09, 0.06  # of the paths; with the mending's own, they make up RIGHT
_PATHS = 1e8
_FALL_PER_CELL = 3.0  # of the logarithm of a tail, at the most
_MOST_POINTS = (limits.MAX_POINTS, 241)  # per axis, with one axis and with two
_COARSEST = 1.5  # by which a cell may grow, once those points are used
_MENDED = ("outflow", "negative_mass")  # checks of what the rare paths have replaced
_WHEN = "while the tails were sampled"
_STOPPED = "The run stopped before its tails were verified."


class Tails:
    """Call `widen` on each view's grid before the solve, and `correct` on its solution after."""

    def __init__(
        self, problem: Problem, settings: Settings, pilot: Pilot, progress: Progress
    ) -> None:
        assert settings.tail is not None
        self._problem, self._settings, self._progress = problem, settings, progress
        self._depth = settings.tail
        self._clock, self._finest, self._like = first_steps(problem, settings, pilot)
        self._reaches: dict[View, Reach] = {}

    def widen(self, view: View, grid: Grid) -> Grid:
        """A box that holds the tails, with cells as small as before, and as they need."""
        if len(grid.periodic) == len(grid.points):
            return grid
        problem, seed = self._problem, derive_seed(self._settings.seed, Stream.RARE, 1)
        self._progress("rare paths", 0.0)
        reach = self._reaches[view] = find_reach(
            problem.system,
            view.observed,
            problem.snapshots,
            self._depth,
            self._clock,
            self._finest,
            seed,
            self._like,
        )
        bounds, points = list(grid.bounds), list(grid.points)
        for axis in set(range(len(points))) - set(grid.periodic):
            (low, high), step = bounds[axis], grid.spacing[axis]
            most = max(_MOST_POINTS[len(points) - 1], points[axis]) - 1
            more = np.array([low - reach.low[axis], reach.high[axis] - high]).clip(0)
            room = _COARSEST * most * step - (high - low)
            if more.sum() > room:  # the check will fail, but the bulk of the density is not lost
                more = more.clip(max=max(room / 2, room - more.min()))
            low, high = bounds[axis] = low - float(more[0]), high + float(more[1])
            cells = (high - low) / min(step, reach.fall[axis] * _FALL_PER_CELL)
            needed = math.ceil(min(cells - 1e-6, most)) + 1
            points[axis] = max(points[axis], needed)
        return replace(grid, bounds=tuple(bounds), points=tuple(points))

    def correct(self, solution: Solution, view: View, grid: Grid) -> Solution:
        """The solution with its tails mended, their verified depth, and the check `tail`."""
        problem, depth, evolution = self._problem, self._depth, solution.evolution
        unverified = partial(_checked, passed=False, value=1.0, limit=depth)
        if view not in self._reaches:
            return unverified(solution, message="A periodic state has no tails. Leave out tail.")
        if evolution.status != "complete":
            return unverified(solution, message=_STOPPED)
        reach, groups = self._reaches[view], max(len(solution.replicates), 1)
        asked = problem.system, view.observed, problem.snapshots, depth
        make = partial(Histograms, *asked, grid, evolution.moments.times, groups, self._like)
        finest = self._finest * self._clock.steps // reach.clock.steps
        demand = Demand(STANDARD_ERROR, _BIAS, _PATHS, finest)
        seed = derive_seed(self._settings.seed, Stream.RARE, 2)
        try:
            outcome = sample(make, reach.clock, demand, seed, self._like, self._progress)
        except KeyboardInterrupt:
            return unverified(interrupted(solution, _WHEN), message=_STOPPED)
        solution = self._mended(solution, view, grid, outcome)
        return interrupted(solution, _WHEN) if outcome.interrupted else solution

    def _mended(
        self, solution: Solution, view: View, grid: Grid, outcome: Outcome[Histograms]
    ) -> Solution:
        joint, undefined, axes = outcome.target.read(outcome.estimate)
        mend, depth = Mender(grid, joint, axes), self._depth
        evolution = mend(solution.evolution)

        def depths(factor: float) -> np.ndarray:
            """(axes, snapshots, sides). Paths that are not numbers may belong to any tail."""
            each = [
                verified_depths(evolution, i, grid.axes[i], a, factor, depth)
                for i, a in axes.items()
            ]
            return np.array(each).clip(undefined / (factor - 1), 1)

        right = depths(RIGHT)
        right[:, evolution.times == 0] = 0  # the start is given, and may be a point
        worst = float(right.max())
        message = f"The marginals' exceedance probabilities are right to 25% down to {worst:.2g}"
        if worst > depth:
            axis, snapshot, side = np.unravel_index(right.argmax(), right.shape)
            name = solution.names[list(axes)[axis]]
            message += (
                f" only, in the {('lower', 'upper')[side]} tail of {name} "
                f"at t = {evolution.times[snapshot]:g}: {_obstacle(outcome, undefined > depth / 4)}"
            )
        change = np.abs(evolution.pdf - solution.evolution.pdf).reshape(len(joint), -1).sum(1)
        statistics = {
            "tail_paths": outcome.paths + self._reaches[view].paths,
            "tail_dt": outcome.target.clock.dt,
            "tail_l1_change": float(change.max() * grid.cell_area),
        }
        solution = replace(
            solution,
            evolution=evolution,
            replicates=tuple(mend(each, group) for group, each in enumerate(solution.replicates)),
            checks=tuple(check for check in solution.checks if check.name not in _MENDED),
            estimated_errors=solution.estimated_errors
            | {"tail_depth": depths(2.0).max((0, 2)).tolist()},
            statistics=solution.statistics | statistics,
        )
        message += "." + _changes(view, grid, solution.names)
        return _checked(solution, worst <= depth, worst, depth, message)


def _obstacle(outcome: Outcome[Histograms], undefined: bool) -> str:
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


def _checked(
    solution: Solution, passed: bool, value: float, limit: float, message: str
) -> Solution:
    return replace(
        solution, checks=(*solution.checks, Check("tail", passed, value, limit, message))
    )
