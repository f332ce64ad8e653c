"""A solution's error, as measured by plain paths that it has never seen."""

from dataclasses import replace

import numpy as np

from torchfpk.accuracy.distance import l1_distance
from torchfpk.accuracy.tally import Tally
from torchfpk.references.metrics import cell_probabilities, marginal, pooled
from torchfpk.sampling.histogram import inside
from torchfpk.solution import Check, Evolution, Solution

WARNING_L1 = 0.05
ESCAPED = 1e-3
_FACTOR = 2.0  # within which a tail counts as right
_SIGMAS = 2.5  # of the counts, that must fit inside that factor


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
    errors = [
        l1_distance(pooled(found), pooled(tally.in_box(view, row)), tally.samples)
        for found, row in zip(cells, tally.paths.rows(list(evolution.times)), strict=True)
    ]
    worst = int(np.argmax(errors))
    finding = (
        f"The L1 error is estimated at {errors[worst]:.2g}, at t = {evolution.times[worst]:.4g}, "
        f"from {tally.samples:,} independent paths."
    )
    remedy = "For a better density set tolerance=0.01, or the error that you can accept."
    value = errors[worst]
    if step_error > WARNING_L1 / 2:
        value += step_error
        finding += f" Their own time step may be off by {step_error:.2g} more."
    passed = value <= WARNING_L1
    check = Check(
        "accuracy", passed, value, WARNING_L1, finding if passed else f"{finding} {remedy}"
    )
    estimates = {"l1": errors, "tail_depth": tail_depths(evolution, cells, tally, view)}
    return replace(solution, estimated_errors=estimates, checks=(check, *solution.checks))


def tail_depths(evolution: Evolution, cells: np.ndarray, tally: Tally, view: int) -> list[float]:
    """At each snapshot, the least probability down to which every tail is shown to be right.

    `cells` are the density's probabilities in the tally's bins. A periodic state has no tails, and
    is judged only if nothing else is observed.
    """
    grid, depths = tally.grids[view], []
    every = range(len(grid.points))
    axes = [axis for axis in every if axis not in grid.periodic] or every
    for time, found in zip(evolution.times, cells, strict=True):
        counts = tally.counts[view][tally.paths.rows([time])[0]]
        escaped = np.zeros((len(every), 2))
        if evolution.escaped is not None:
            escaped = evolution.escaped[np.searchsorted(evolution.moments.times, time)]
        depth = 0.0
        for axis in axes:
            ours = np.r_[escaped[axis, 0], marginal(found, axis), escaped[axis, 1]]
            for way in (1, -1):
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
