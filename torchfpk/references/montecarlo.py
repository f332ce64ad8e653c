"""The Monte Carlo reference: plain paths, counted in chunks of bounded memory."""

from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torchfpk.grid import Grid
from torchfpk.problem import Problem
from torchfpk.references.metrics import CELLS
from torchfpk.sampling.draws import Stream
from torchfpk.sampling.histogram import Histogram, inside
from torchfpk.sampling.montecarlo import FEWEST_STEPS, MonteCarlo
from torchfpk.sampling.statistics import RunningStatistics
from torchfpk.solution import Moments, Reference

_MOMENT_TIMES = 40


def monte_carlo(
    problem: Problem,
    grids: list[Grid],
    samples: int,
    dt: float,
    seed: int,
    like: Tensor,
    fewest: float = FEWEST_STEPS,
) -> list[Reference]:
    """One reference per view, all from the same paths, with the dtype and device of `like`."""
    paths = MonteCarlo(problem, dt, seed, Stream.REFERENCE, like, _MOMENT_TIMES, fewest)
    snapshots = problem.snapshots
    columns = [paths.columns(view.observed) for view in problem.views]
    histograms = [
        (
            Histogram(around_nodes(grid), grid.points, shown, len(snapshots), like),
            Histogram(grid.bounds, [CELLS] * len(shown), shown, len(snapshots), like),
        )
        for grid, shown in zip(grids, columns, strict=True)
    ]
    running = {
        each: RunningStatistics(np.array(list(each.times.values())), len(paths.states), like.device)
        for each in paths.passes
    }
    for each, found in paths.batch(samples, "reference"):
        running[each].add(found, _leaving(found, grids, columns))
        hits = {
            row: snapshots.index(t) for row, t in enumerate(each.times.values()) if t in snapshots
        }
        for histogram in chain(*histograms):
            histogram.add(list(hits.values()), found[list(hits)])
    each_pass = [statistics.finish(samples) for statistics in running.values()]
    return [
        Reference(
            "montecarlo",
            samples,
            inside(nodes.finish(), len(shown)) / (samples * grid.cell_area),
            inside(cells.finish(), len(shown)) / samples,
            _joined([stats.moments(tuple(shown)) for stats in each_pass]),
        )
        for shown, grid, (nodes, cells) in zip(columns, grids, histograms, strict=True)
    ]


def _leaving(found: Tensor, grids: list[Grid], columns: list[list[int]]) -> Tensor | None:
    """Where some paths escape, those outside a box: on their way out, they would set any moment."""
    if bool(found[-1].sum().isfinite()):
        return None
    outside = [
        (found[:, column] < low) | (found[:, column] > high)
        for grid, shown in zip(grids, columns, strict=True)
        for column, (low, high) in zip(shown, grid.bounds, strict=True)
    ]
    return torch.stack(outside).any(0)


def around_nodes(grid: Grid) -> list[tuple[float, float]]:
    """The bounds of a histogram that has a cell around each node."""
    return [(y[0] - h / 2, y[-1] + h / 2) for y, h in zip(grid.axes, grid.spacing, strict=True)]


def _joined(parts: list[Moments]) -> Moments:
    """The moments of every pass, on one axis of time."""
    times, order = np.unique(np.concatenate([part.times for part in parts]), return_index=True)
    values = np.concatenate([part.values for part in parts])
    correlation = np.concatenate([part.correlation for part in parts])
    return Moments(times, values[order], correlation[order])
