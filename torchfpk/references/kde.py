"""Monte Carlo with a Gaussian kernel density estimate: what the same paths give with no equation.

The kernel's width is the best one for each measure, found by looking at the reference. No user
could do that, so the comparison favours this baseline.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from torchfpk.grid import Grid
from torchfpk.paths.clock import Clock
from torchfpk.references.metrics import CELLS, cell_errors, moment_errors, pooled
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.histogram import Histogram, inside
from torchfpk.sampling.statistics import RunningStatistics
from torchfpk.solution import Moments, Reference

_FINER = 2  # the paths are counted in cells this much finer than those that are judged
_WIDTHS = np.geomspace(0.02, 0.6, 24)  # in standard deviations


@dataclass(frozen=True, eq=False)
class Counted:
    """Paths at the snapshots."""

    counts: np.ndarray  # (S, *cells)
    samples: int
    moments: Moments


def count_paths(
    ensemble: Ensemble, observed: tuple[int, ...], grid: Grid, snapshots: tuple[float, ...]
) -> Counted:
    """A snapshot between two steps is interpolated, which costs far less than any smoothing."""
    like, axes = ensemble.like, len(observed)
    histogram = Histogram(grid.bounds, [_FINER * CELLS] * axes, range(axes), len(snapshots), like)
    running = RunningStatistics(np.array(snapshots), axes, ensemble.device)
    clock = Clock(ensemble.clock.end, ensemble.clock.steps)
    before, fractions = zip(*map(clock.bracket, snapshots), strict=True)
    steps = sorted({*before, *(step + 1 for step in before)})
    rows, weights = np.searchsorted(steps, before), like.new_tensor(fractions)[:, None, None]
    for chunk in ensemble.paths(steps, observed):
        early, late = chunk.states[rows], chunk.states[rows + 1]
        # Nothing lies between two steps if the path has escaped, or has gone round its circle.
        width = like.new_tensor(np.diff(grid.bounds))
        found = torch.where((late - early).abs() < width / 2, early.lerp(late, weights), late)
        histogram.add(range(len(snapshots)), found.nan_to_num(np.inf, np.inf, -np.inf))
        running.add(found)
    moments = running.finish(ensemble.samples).moments(tuple(range(axes)))
    return Counted(inside(histogram.finish(), axes), ensemble.samples, moments)


def smoothed(counted: Counted, grid: Grid, width: float) -> np.ndarray:
    """The probability in CELLS cells per axis at each snapshot, for one width of the kernel."""
    cell = np.diff(grid.bounds)[:, 0] / (_FINER * CELLS)
    modes = ["wrap" if axis in grid.periodic else "constant" for axis in range(len(cell))]
    fine = (
        gaussian_filter(counts / counted.samples, width * std / cell, mode=modes, truncate=8)
        for counts, std in zip(counted.counts, counted.moments.values[:, :, 1], strict=True)
    )
    return np.array([pooled(shares, CELLS) for shares in fine])


def best_estimate(
    counted: Counted, grid: Grid, reference: Reference
) -> tuple[np.ndarray, dict[str, list[float]]]:
    """The cells with the least L1 error at each snapshot, and the least of each error."""
    estimates = np.array([smoothed(counted, grid, width) for width in _WIDTHS])
    each = [cell_errors(cells, reference) for cells in estimates]
    errors = {key: np.min([e[key] for e in each], axis=0).tolist() for key in each[0]}
    best = np.argmin([e["l1"] for e in each], axis=0)
    moments = moment_errors(counted.moments.times, counted.moments, reference.moments)
    return estimates[best, np.arange(len(best))], errors | moments
