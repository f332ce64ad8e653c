"""A solution's error, as measured by plain paths that it has never seen."""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from torchfpk.accuracy.checks import suspecting
from torchfpk.accuracy.counted import UNRESOLVED, edge_key
from torchfpk.accuracy.distance import l1_distance
from torchfpk.accuracy.resolution import fine_errors, narrow_check, unresolved_errors
from torchfpk.accuracy.tally import Tally
from torchfpk.references.metrics import cell_probabilities, marginal, pooled
from torchfpk.sampling.histogram import inside
from torchfpk.solution import Check, Evolution, Solution
from torchfpk.solver.diagnosis import BY_PATHS

WARNING_L1 = 0.05
ESCAPED = 1e-3
POWER = 2.3  # of the error, in the paths needed: a fit gains parameters as it gains paths
NARROW = "The grid is too coarse there, as another warning explains."
_FACTOR = 2.0  # within which a tail counts as right
_SIGMAS = 2.5  # of the counts, that must fit inside that factor
_OUTNUMBERED = 4  # by the audit's paths, those of a fit have no say in its error
_COUNTED = 25  # paths beyond a level, whose share is then within that factor


def audit_paths(samples: int) -> int:
    """How many check a solution from `samples` paths. They tell an L1 error to about 0.01."""
    return 50_000 + samples // 2


def audited(solution: Solution, tally: Tally, view: int, step_error: float) -> Solution:
    """The solution with its estimated errors. `step_error` is what the tally's paths may be off."""
    evolution = solution.evolution
    if not len(evolution.times):
        return solution
    bins = len(tally.in_box(view, 0))
    cells = cell_probabilities(evolution.pdf, solution.grid, bins)
    coarse = [
        l1_distance(pooled(found), pooled(tally.in_box(view, row)), tally.samples)
        for found, row in zip(cells, tally.paths.rows(list(evolution.times)), strict=True)
    ]
    fine = [
        fine_errors(pdf, solution.grid, tally.kept(view, snapshot), evolution.times[snapshot])
        for snapshot, pdf in enumerate(evolution.pdf)
    ]
    measured = np.maximum(coarse, [each.errors.max() for each in fine])
    # A fit misses a cusp or an edge by errors that are rough, which only far more paths would show.
    own = solution.estimated_errors
    errors = np.hypot(measured, step_error)
    if _OUTNUMBERED * int(solution.statistics.get("density_paths", 0)) > tally.samples:
        errors = np.maximum(errors, own["l1"])
    unresolved = {key: own[key] for key in UNRESOLVED if key in own}
    checks = solution.checks
    if not unresolved and (
        unresolved := unresolved_errors([f.of_the_grid(WARNING_L1) for f in fine])
    ):
        checks = (narrow_check(unresolved, evolution.times, WARNING_L1, False), *checks)

    worst = int(errors.argmax())
    message = (
        f"The L1 error is estimated at {errors[worst]:.2g}, at t = {evolution.times[worst]:.4g}, "
        f"from {tally.samples:,} independent paths."
    )
    if not (passed := bool(errors[worst] <= WARNING_L1)):
        narrow = any(each[worst] for each in unresolved.values())
        message += " " + (NARROW if narrow else _remedy(solution, errors[worst], step_error, tally))
    check = Check("accuracy", passed, float(errors[worst]), WARNING_L1, message)
    check = suspecting(check, solution.suspicion)
    depths = unless_narrow(tail_depths(evolution, cells, tally, view), unresolved, solution)
    estimates = {"l1": errors.tolist(), "tail_depth": depths, **unresolved}
    estimates |= edge_depths(evolution, cells, tally, view)
    return replace(solution, estimated_errors=estimates, checks=(check, *checks))


def _remedy(solution: Solution, error: float, step_error: float, tally: Tally) -> str:
    if step_error > error / math.sqrt(2):
        dt = tally.paths.passes[0].clock.dt / 4
        return f"Most of that is the bias of the paths' time step. Set paths.dt={dt:.2g}."
    if fitted := int(solution.statistics.get("density_paths", 0)):
        wanted = float(f"{fitted * (2 * error / WARNING_L1) ** POWER:.1g}")
        return f"The density rests on too few paths. Set samples={wanted:.0f}."
    return (
        f"For a better density use {BY_PATHS}, which needs no equation. "
        "Or set tolerance=0.01, or the error that you can accept."
    )


def unless_narrow(
    depths: list[float], unresolved: dict[str, list[float]], solution: Solution
) -> list[float]:
    """No tail is verified within a cell, unless it is counted from the paths."""
    found = np.array(depths)
    for axis, key in enumerate(UNRESOLVED[: len(solution.names)]):
        narrow = np.array(unresolved.get(key, np.zeros_like(found))) > 0
        depth = np.ones_like(found)
        if solution.quantiles is not None:
            counted = np.isfinite(solution.quantiles[:, axis, 0])
            depth[counted] = _COUNTED / int(solution.statistics["counted_paths"])
        found = np.where(narrow, depth, found)
    return found.clip(max=1).tolist()


def tail_depths(evolution: Evolution, cells: np.ndarray, tally: Tally, view: int) -> list[float]:
    """At each snapshot, the least probability down to which every tail is shown to be right.

    `cells` are the density's probabilities in the tally's bins. A periodic state has no tails, and
    is judged only if nothing else is observed. The same goes for an end of a quantity's range.
    """
    grid = tally.grids[view]
    every = list(product(range(len(grid.points)), (0, 1)))
    tails = [end for end in every if end[0] not in grid.periodic and end not in grid.closed]
    return _depths(evolution, cells, tally, view, tails or every)


def edge_depths(
    evolution: Evolution, cells: np.ndarray, tally: Tally, view: int
) -> dict[str, list[float]]:
    """The same for each end of a quantity's range, by the keys of the estimated errors."""
    closed = tally.grids[view].closed
    return {edge_key(*end): _depths(evolution, cells, tally, view, [end]) for end in closed}


def _depths(
    evolution: Evolution, cells: np.ndarray, tally: Tally, view: int, ends: list[tuple[int, int]]
) -> list[float]:
    depths = []
    for time, found in zip(evolution.times, cells, strict=True):
        counts = tally.counts[view][tally.paths.rows([time])[0]]
        escaped = np.zeros((found.ndim, 2))
        if evolution.escaped is not None:
            escaped = evolution.escaped[np.searchsorted(evolution.moments.times, time)]
        depth = 0.0
        for axis, side in ends:
            ours = np.r_[escaped[axis, 0], marginal(found, axis), escaped[axis, 1]]
            way = -1 if side else 1
            theirs = marginal(counts, axis)[::way].cumsum()
            depth = max(depth, _depth(ours[::way].cumsum(), theirs, tally.samples))
        depths.append(depth)
    return depths


def _depth(ours: np.ndarray, counts: np.ndarray, samples: int) -> float:
    """From the probability and the count beyond each level, the outermost first."""
    low, high = ((np.sqrt(counts + 0.5) + k * _SIGMAS / 2) ** 2 / samples for k in (-1, 1))
    shown = (counts > _SIGMAS**2) & (ours <= _FACTOR * low) & (ours >= high / _FACTOR)
    doubted = np.flatnonzero(~shown & (counts < samples / 2))
    first = doubted[-1] + 1 if len(doubted) else 0
    return float(min(max(ours[first], counts[first] / samples), 1.0))


def with_escapes(solution: Solution, tally: Tally, view: int) -> Solution:
    """If paths escape, put the mass that the box has lost on the sides on which they leave."""
    if not tally.paths.escapes or not len(solution.evolution.mass):
        return solution

    def marked(evolution: Evolution) -> Evolution:
        sides = tally.sides(view, evolution.moments.times)
        return replace(evolution, escaped=(1 - evolution.mass).clip(0)[:, None, None] * sides)

    counts = tally.counts[view][-1]
    gone = float(1 - inside(counts, counts.ndim).sum() / tally.samples)
    message = f"Paths escape to infinity: a share of {gone:.2g} has left by the end."
    if gone > ESCAPED:
        message += (
            " The density and its moments are those of the rest, while exceedance and quantile "
            "count the lost mass on the side where it left. If the system should not escape, "
            "check the signs in its drift."
        )
    return replace(
        solution,
        evolution=marked(solution.evolution),
        replicates=tuple(map(marked, solution.replicates)),
        checks=(
            *solution.checks,
            Check("escape", gone <= ESCAPED, gone, ESCAPED, message),
        ),
    )
