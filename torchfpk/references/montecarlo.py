"""Plain Monte Carlo: independent paths with no tangents, counted in chunks of bounded memory."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.grid import Grid
from torchfpk.paths.clock import Clock
from torchfpk.paths.draws import Stream, derive_seed
from torchfpk.paths.ensemble import Ensemble
from torchfpk.paths.pilot import STIFF, Pilot, escape_error
from torchfpk.paths.statistics import PathStatistics, RunningStatistics
from torchfpk.problem import Problem
from torchfpk.references.histogram import Histogram
from torchfpk.references.metrics import CELLS
from torchfpk.runtime.progress import Progress
from torchfpk.solution import Moments, Reference

RESOLUTION = 0.06  # rate * dt; docs/performance.md shows what a larger step costs
_MOMENT_TIMES = 40


def choose_step(pilot: Pilot, end: float) -> float:
    """The largest step whose bias stays below the sampling error of a few million paths."""
    return min(RESOLUTION / pilot.rate, 0.5 / max(pilot.fastest, pilot.rate), end / 100)


def plan_passes(snapshots: Sequence[float], dt: float) -> list[tuple[Clock, dict[int, int]]]:
    """Clocks that land on every snapshot, each with a map from its steps to the snapshots.

    Exact noise needs equal steps. Snapshots that no step near `dt` divides get a pass of their own.
    """
    left = dict(enumerate(snapshots))
    passes: list[tuple[Clock, dict[int, int]]] = []
    while left:
        end = max(left.values())
        limits.require(
            end / dt, limits.PATH_STEPS, "steps per path", f"Raise reference.dt. {STIFF}"
        )
        fewest = max(math.ceil(end / dt - 1e-9), 16 if passes else 1)
        counts = np.arange(fewest, min(2 * fewest, fewest + 2000) + 1)
        places = np.outer(counts, list(left.values())) / end
        lands = np.abs(places - places.round()) < 1e-6
        # What is missed costs another pass, as long as its last snapshot.
        best = int((counts + np.where(lands, 0, places).sum(1)).argmin())
        hits = {
            round(place): index
            for index, place, landed in zip(left, places[best], lands[best], strict=True)
            if landed
        }
        steps = int(counts[best])
        passes.append((Clock(end, steps, max(1, steps // _MOMENT_TIMES)), hits))
        left = {index: time for index, time in left.items() if index not in hits.values()}
    return passes


def monte_carlo(
    problem: Problem,
    grids: list[Grid],
    samples: int,
    dt: float,
    seed: int,
    like: Tensor,
    progress: Progress,
) -> list[Reference]:
    """One reference per view, all from the same paths, with the dtype and device of `like`."""
    system, snapshots = problem.system, len(problem.snapshots)
    histograms = []
    for grid in grids:
        around_nodes = np.array(grid.bounds) + np.outer(grid.spacing, [-0.5, 0.5])
        histograms.append(
            (
                Histogram(around_nodes.tolist(), grid.points, snapshots, like),
                Histogram(grid.bounds, (CELLS, CELLS), snapshots, like),
            )
        )
    each_pass: list[PathStatistics] = []
    for number, (clock, hits) in enumerate(plan_passes(problem.snapshots, dt)):
        own_seed = derive_seed(seed, Stream.REFERENCE, number)
        ensemble = Ensemble(system, clock, samples, own_seed, like.dtype, like.device)
        looks = sorted({*range(0, clock.steps, clock.stride), *hits})
        rows = {step: row for row, step in enumerate(looks)}
        running = RunningStatistics(
            np.array(looks) / clock.steps * clock.end, len(system.names), like.device
        )
        for chunk in ensemble.chunks():
            for step, state in enumerate(chunk.path):
                if step in rows:
                    running.add(rows[step], [state])
                if step in hits:
                    for view, both in zip(problem.views, histograms, strict=True):
                        position = torch.stack([state[i] for i in view.observed])
                        for histogram in both:
                            histogram.add(hits[step], position)
            progress("reference", chunk.done)
        each_pass.append(running.finish(samples))
        if (escape := each_pass[-1].escape_time) is not None:
            raise escape_error(escape, clock.dt)

    return [
        Reference(
            "montecarlo",
            samples,
            nodes.finish() / (samples * grid.cell_area),
            cells.finish() / samples,
            _joined([stats.moments(view.observed) for stats in each_pass]),
        )
        for view, grid, (nodes, cells) in zip(problem.views, grids, histograms, strict=True)
    ]


def _joined(parts: list[Moments]) -> Moments:
    """The moments of the longest pass, and those of the others at the times that it lacks."""
    times = np.concatenate([part.times for part in parts])
    _, order = np.unique((times / times.max()).round(12), return_index=True)
    values = np.concatenate([part.values for part in parts])
    correlation = np.concatenate([part.correlation for part in parts])
    return Moments(times[order], values[order], correlation[order])
