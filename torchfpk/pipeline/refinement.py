"""Densities that rest on plain paths: `solver=paths`, and `tolerance`, which adds them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchfpk import limits
from torchfpk.accuracy.audit import POWER, WARNING_L1, with_escapes
from torchfpk.accuracy.tally import Tally
from torchfpk.errors import TorchfpkError
from torchfpk.pipeline.equation import solve_equations
from torchfpk.pipeline.plan import Plan, fallback_for, with_settled_step
from torchfpk.pipeline.sample import Sample
from torchfpk.pipeline.smoothing import (
    Smoothed,
    at_snapshots,
    smooth_between,
    smooth_snapshots,
    to_solution,
)
from torchfpk.sampling.draws import Stream
from torchfpk.solution import Solution, interrupted

_FIRST = 60.0  # paths times tolerance^2, with which a right density is shown to be so
_ROUGH = 4  # times those, for a quantity: its density has jumps and peaks that coarse cells hide
_MOST_FIRST = 10**6
_INSTEAD = 100_000  # paths, in place of an equation that has failed
_AIM = 0.9  # of the tolerance; the rest allows for the estimate's own error
_SHARE = 0.3  # of the tolerance, for the time step and for the grid each
_GROWTH = (1.4, 10.0)  # of the paths, from one round to the next
_DENSE_TIMES = (40, 150)  # the fewest and the most times on the dense axis


def refined(plan: Plan) -> Plan:
    """With a step for the plain paths that suits the tolerance."""
    tolerance = plan.settings.tolerance
    target = _SHARE * max(tolerance, 1e-3) if tolerance else WARNING_L1 / 5
    with plan.stage("paths"):
        return with_settled_step(plan, target, min(max(_first_batch(plan) // 4, 4096), _MOST_FIRST))


def solve_by_paths(
    plan: Plan, sample: Sample, replicate: int = 0, earlier: Sequence[Solution] = ()
) -> list[Solution]:
    """Every view, for one replicate of a `refined` plan. It keeps the grids of `earlier` ones."""
    dense = int(np.clip(2 * plan.pilot.end * plan.pilot.rate, *_DENSE_TIMES))
    wanted = _first_batch(plan)
    tally = Tally(plan.monte_carlo(Stream.DENSITY, wanted, dense, replicate), plan.grids)
    equations: list[Solution] = []
    if plan.structure:
        try:
            equations = solve_equations(plan, sample, tuple(tally.paths.times.tolist()))
        except TorchfpkError as error:
            plan = replace(plan, structure=None, fallback=fallback_for(error, plan.settings))
    views = [
        Smoothed(view, equations[view] if view < len(equations) else None, grid, {}, np.empty(0))
        for view, grid in enumerate([solution.grid for solution in earlier] or plan.grids)
    ]
    grid_error = math.inf if earlier else _SHARE * (plan.settings.tolerance or WARNING_L1 / 5)
    try:
        if any(equation.evolution.status == "interrupted" for equation in equations):
            raise KeyboardInterrupt
        while wanted > tally.samples:
            with plan.stage("paths"):
                tally.add(min(wanted, _most_paths(plan, tally)) - tally.samples, "plain paths")
            with plan.stage("estimator"):
                views = [smooth_snapshots(plan, tally, each, grid_error) for each in views]
            wanted = _paths_wanted(plan, tally, views)
        with plan.stage("estimator"):
            found = [
                to_solution(plan, sample, tally, smooth_between(tally, each)) for each in views
            ]
    except KeyboardInterrupt:
        rows = tally.paths.rows(plan.problem.snapshots)
        found = [to_solution(plan, sample, tally, each, True) for each in views if each.estimates]
        if not (found := found or [at_snapshots(equation, rows) for equation in equations]):
            raise
        when = "before the tolerance was met" if plan.settings.tolerance else "during the fit"
        return [interrupted(solution, when) for solution in found]
    return [with_escapes(solution, tally, view) for view, solution in enumerate(found)]


def _first_batch(plan: Plan) -> int:
    settings = plan.settings
    # After a fallback, `samples` was meant for the equation.
    paths = max(settings.samples, _INSTEAD) if plan.fallback else settings.samples
    if settings.tolerance:
        first = _FIRST * (_ROUGH if plan.problem.system.quantities else 1)
        return max(paths, int(min(first / settings.tolerance**2, _MOST_FIRST)))
    return paths


def _most_paths(plan: Plan, tally: Tally) -> int:
    work = tally.paths.steps * len(plan.problem.system.names)
    return max(int(limits.TOLERANCE_WORK / work), plan.settings.samples)


def _paths_wanted(plan: Plan, tally: Tally, views: list[Smoothed]) -> int:
    """In all. No more than there are, once the tolerance is met or is seen to be out of reach."""
    if not (tolerance := plan.settings.tolerance):
        return tally.samples
    # More paths lower the sampling error alone, and are no use far below the rest.
    sampling, rest = np.concatenate([each.errors for each in views]).T
    room = np.sqrt(np.maximum((_AIM * tolerance) ** 2 - rest**2, (rest / 2) ** 2))
    if (excess := float((sampling / room).max())) <= 1:
        return tally.samples
    growth, most = (1.05 * excess) ** POWER, _most_paths(plan, tally)
    enough = most if growth * tally.samples <= 2 * most else most // 10
    return min(int(tally.samples * np.clip(growth, *_GROWTH)), enough)
