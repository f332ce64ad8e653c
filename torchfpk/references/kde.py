"""Monte Carlo with a Gaussian kernel density estimate: what the same paths give with no equation.

The kernel's width is the best one for each measure, found by looking at the reference. No user
could do that, so the comparison favours this baseline.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from torchfpk.grid import Grid
from torchfpk.paths.ensemble import Ensemble
from torchfpk.paths.statistics import RunningStatistics
from torchfpk.references.histogram import Histogram
from torchfpk.references.metrics import CELLS, cell_errors, moment_errors
from torchfpk.solution import Moments, Reference

_FINER = 3  # the paths are counted in cells this much finer than those that are judged
_WIDTHS = np.geomspace(0.02, 0.6, 24)  # in standard deviations


@dataclass(frozen=True, eq=False)
class Counted:
    """Paths at the snapshots."""

    shares: np.ndarray  # (S, cells, cells)
    moments: Moments


def count_paths(
    ensemble: Ensemble, pair: tuple[int, ...], grid: Grid, snapshots: tuple[float, ...]
) -> Counted:
    """A snapshot between two steps is interpolated, which costs far less than any kernel."""
    like = torch.empty(0, dtype=ensemble.dtype, device=ensemble.device)
    histogram = Histogram(grid.bounds, (_FINER * CELLS,) * 2, len(snapshots), like)
    running = RunningStatistics(np.array(snapshots), 2, ensemble.device)
    due = ensemble.clock.steps_after(snapshots)
    for chunk in ensemble.chunks():
        before: list[torch.Tensor] = []
        for step, state in enumerate(chunk.path):
            for index, fraction in due.get(step, ()):
                position = [torch.lerp(before[i], state[i], fraction) for i in pair]
                histogram.add(index, torch.stack(position))
                running.add(index, [position])
            before = state
    samples = ensemble.samples
    return Counted(histogram.finish() / samples, running.finish(samples).moments((0, 1)))


def smoothed(counted: Counted, grid: Grid, width: float) -> np.ndarray:
    """The probability in CELLS x CELLS cells at each snapshot, for one width of the kernel."""
    cell = np.diff(grid.bounds)[:, 0] / (_FINER * CELLS)
    fine = [
        gaussian_filter(shares, width * std / cell, mode="constant", truncate=8)
        for shares, std in zip(counted.shares, counted.moments.values[:, :, 1], strict=True)
    ]
    return np.reshape(fine, (-1, CELLS, _FINER, CELLS, _FINER)).sum((2, 4))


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
