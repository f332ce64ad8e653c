"""Plain paths, counted in fine bins over each view's box. More can be added at any time."""

import math
from collections.abc import Sequence

import numpy as np

from torchfpk import limits
from torchfpk.accuracy.kept import KeptPaths
from torchfpk.grid import Grid
from torchfpk.references.metrics import marginal
from torchfpk.sampling.histogram import Histogram, inside
from torchfpk.sampling.montecarlo import MonteCarlo

BINS = {1: 1000, 2: 200}  # per axis, by the number of axes; the measures' cells divide both
_KEPT_PATHS, _KEPT_VALUES = 2**18, 2**24  # at most, over the snapshots and the states


class Tally:
    """`counts[view]` is (times, *bins), with a bin more at each end for what is beyond the box.

    Some paths of the first batch are also kept as they are, at the snapshots.
    """

    def __init__(self, paths: MonteCarlo, grids: Sequence[Grid]) -> None:
        self.paths, self.grids, self.samples = paths, grids, 0
        self._shapes = [[BINS[len(grid.points)]] * len(grid.points) for grid in grids]
        limits.require(
            16.0 * len(paths.times) * sum(np.prod(shape) for shape in self._shapes),
            limits.TABLE_BYTES,
            "bytes for the counts of plain paths",
            "Ask for fewer snapshots or observed pairs.",
        )
        self.counts = [np.zeros((len(paths.times), *[1] * len(s)), int) for s in self._shapes]
        self._kept = np.empty((0, 0, 0))

    def add(self, samples: int, stage: str) -> None:
        """Count a new batch. One that is interrupted leaves the tally as it was."""
        paths = self.paths
        histograms = [
            Histogram(
                grid.bounds, shape, paths.columns(view.observed), len(paths.times), paths.like
            )
            for grid, shape, view in zip(self.grids, self._shapes, paths.problem.views, strict=True)
        ]
        snapshots = {time: row for row, time in enumerate(paths.problem.snapshots)}
        shape = len(snapshots), len(paths.states)
        count = 0 if self.samples else min(_KEPT_PATHS, _KEPT_VALUES // math.prod(shape))
        kept = KeptPaths(*shape, count, samples, paths.like)
        for each, found in paths.batch(samples, stage):
            for time, values in zip(each.times.values(), found, strict=True):
                if count and time in snapshots:
                    kept.add([snapshots[time]], values[None])
            for histogram in histograms:
                histogram.add(paths.rows(list(each.times.values())), found)
        counts = [old + new.finish() for old, new in zip(self.counts, histograms, strict=True)]
        self._kept = kept.finish() if count else self._kept
        self.counts, self.samples = counts, self.samples + samples

    def kept(self, view: int, snapshot: int) -> np.ndarray:
        """(axes, paths), in float64."""
        columns = self.paths.columns(self.paths.problem.views[view].observed)
        return self._kept[snapshot, columns].astype(float)

    def in_box(self, view: int, row: int) -> np.ndarray:
        counts = self.counts[view][row]
        return inside(counts, counts.ndim)

    def sides(self, view: int, times: np.ndarray) -> np.ndarray:
        """Of the paths outside the box, the share below and above it per axis; (times, d, 2)."""
        counts, known = self.counts[view], self.paths.times
        ends = np.array([[marginal(c, axis)[[0, -1]] for axis in range(c.ndim)] for c in counts])
        outside = np.array([c.sum() - inside(c, c.ndim).sum() for c in counts])
        # One path's worth of the whole run speaks for the times at which none was outside.
        shares = (ends + ends.sum(0) / max(outside.sum(), 1)) / (outside + 1)[:, None, None]
        return np.apply_along_axis(lambda series: np.interp(times, known, series), 0, shares)
