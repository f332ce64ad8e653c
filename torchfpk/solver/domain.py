"""The box and its grid, as far as they are left to be found from the paths."""

import math

import torch
from scipy.special import ndtri

from torchfpk.errors import InputError
from torchfpk.grid import Grid, pair_block
from torchfpk.paths.derivatives import filled, functions
from torchfpk.paths.statistics import PathStatistics
from torchfpk.problem import Interval, Problem, System, View

TAIL_SIGMAS = 5.4  # how far out a Gaussian's box would reach
AUTO_POINTS = (81, 161)


def choose_grid(problem: Problem, view: View, stats: PathStatistics) -> Grid:
    """The user's bounds and points, with whatever is missing found from the paths."""
    for state in view.observed:
        if not (stats.high[:, state] > stats.low[:, state]).any():
            raise InputError(
                f"'{problem.system.names[state]}' is the same on every path, so it has no "
                "density. Give it noise or a starting variance; if its spread is below "
                "1e-7 of its size, use dtype=float64."
            )
    first, second = (
        given or _bounds(problem.system, stats, state)
        for given, state in zip(view.bounds, view.observed, strict=True)
    )
    if view.points:
        return Grid((first, second), view.points)

    # Aim at 2.5 cells per standard deviation from the first snapshot on, and 1.5 at the start.
    fewest, most = AUTO_POINTS
    coarse = Grid((first, second), (fewest, fewest))
    watched = stats.times >= min(time for time in problem.snapshots if time > 0) * (1 - 1e-9)
    width = coarse.narrowest(pair_block(stats.covariance[watched], view.observed)).min() / 2.5
    start = (
        coarse.narrowest(pair_block(problem.system.initial.covariances, view.observed)).min() / 1.5
    )
    if start * (most - 1) >= fewest - 1:
        width = min(width, start)
    cells = 20 * math.ceil((fewest - 1) / max(width, 1e-3) / 20)
    points = min(max(cells + 1, fewest), most)
    return Grid((first, second), (points, points))


def _bounds(system: System, stats: PathStatistics, state: int) -> Interval:
    """Stretch the paths' range as far as a Gaussian sample's would have to be stretched."""
    stretch = max(1.15, TAIL_SIGMAS / -ndtri(0.25 / stats.samples))
    mean, low, high = stats.mean[:, state], stats.low[:, state], stats.high[:, state]
    return (
        _inside_domain(system, stats, state, low.min(), (mean + stretch * (low - mean)).min()),
        _inside_domain(system, stats, state, high.max(), (mean + stretch * (high - mean)).max()),
    )


def _inside_domain(
    system: System, stats: PathStatistics, state: int, seen: float, wish: float
) -> float:
    """`wish`, or the last value on the way to it from `seen` at which the equations are finite."""
    line = torch.linspace(seen, wish, 1001, dtype=torch.float64, device="cpu")
    states = [torch.full_like(line, mean) for mean in stats.mean[-1]]
    states[state] = line
    time = line.new_tensor(stats.times[-1])
    entries = [filled(e, line) for function in functions(system) for e in function(time, states)]
    reachable = int(torch.stack(entries).isfinite().all(0).cumprod(0).sum())
    return float(line[max(reachable - 1, 0)])
