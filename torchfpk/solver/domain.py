"""The box and its grid, as far as they are left to be found from the paths."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import erfinv, ndtri

from torchfpk import limits
from torchfpk.errors import InputError
from torchfpk.grid import Grid, pair_block
from torchfpk.problem import Interval, Problem, System, View
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.statistics import PathStatistics
from torchfpk.solver.ranges import quantity_range
from torchfpk.solver.walls import CoordinateLine

TAIL_SIGMAS = 5.4  # how far out a Gaussian's box would reach
AUTO_POINTS = {1: (201, 801), 2: (81, 241)}  # the fewest and the most, for one axis and for two
_CELLS = 2.5  # per standard deviation of the paths, in any direction
_DETAIL_CELLS = 1.5  # the same for the start, and for the sharpest detail
_FINER = 0.1  # beyond 2000 paths both grow like their number to this power
_TRIAL_PATHS, _TRIAL_TIMES = 4096, 32
_STRAY = 4.0  # no box follows a path further than this times the reach of 99.9% of them


def choose_grid(problem: Problem, view: View, stats: PathStatistics, ensemble: Ensemble) -> Grid:
    """The user's bounds and points, with whatever is missing found from the paths."""
    system = problem.system
    for state in view.observed:
        if not (stats.high[:, state] > stats.low[:, state]).any():
            raise InputError(
                f"'{system.labels[state]}' is the same on every path, so it has no "
                "density. Give it noise or a starting variance; if its spread is below "
                "1e-7 of its size, use dtype=float64."
            )
    trial = _TrialPaths(ensemble, view.observed)
    bounds = tuple(
        given or _bounds(system, stats, state, trial.places[:, axis])
        for axis, (given, state) in enumerate(zip(view.bounds, view.observed, strict=True))
    )
    periodic = tuple(i for i, state in enumerate(view.observed) if state in system.circles)
    bounds, closed = _within_ranges(system, stats, view, bounds)
    if view.points:
        return Grid(bounds, view.points, periodic, closed)
    if closed and len(bounds) == 1:  # the error at a jump is of first order in the cell
        return Grid(bounds, (limits.MAX_POINTS,), periodic, closed)

    fewest, most = AUTO_POINTS[len(bounds)]
    coarse = Grid(bounds, (fewest,) * len(bounds), periodic)
    first = min(time for time in problem.snapshots if time > 0) * (1 - 1e-9)
    watched = stats.covariance[stats.times >= first]
    sharpest = np.min([_detail(at, coarse) for at in trial.since(first)], axis=0)
    factors = np.maximum(
        _DETAIL_CELLS / sharpest, _refinement(watched, view.observed, coarse, _CELLS)
    )
    if not system.quantities:
        start = _refinement(system.initial.covariances, view.observed, coarse, _DETAIL_CELLS)
        if start.max() <= 2:  # a narrower start is left to paths
            factors = np.maximum(factors, start)
    factors *= max(stats.samples / 2000, 1) ** _FINER
    points = (20 * np.ceil((fewest - 1) * factors / 20) + 1).clip(fewest, most)
    return Grid(bounds, tuple(int(n) for n in points), periodic, closed)


def _within_ranges(
    system: System, stats: PathStatistics, view: View, bounds: tuple[Interval, ...]
) -> tuple[tuple[Interval, ...], tuple[tuple[int, int], ...]]:
    """The bounds of each quantity, given ones too, cut to its range; and the ends that meet it."""
    cut, closed = list(bounds), []
    for axis, (label, (low, high)) in enumerate(zip(view.observed, bounds, strict=True)):
        if label >= len(system.names):
            least, most = quantity_range(system, stats, label)
            if max(low, least) >= min(high, most):
                raise InputError(
                    f"'{system.labels[label]}' lies between {least:.4g} and {most:.4g}, which is "
                    "outside its bounds. Correct them, or leave them out."
                )
            cut[axis] = max(low, least), min(high, most)
            closed += [(axis, side) for side, met in enumerate((least >= low, most <= high)) if met]
    return tuple(cut), tuple(closed)


class _TrialPaths:
    """Where some paths are at evenly spread times. They are the same for every seed."""

    def __init__(self, ensemble: Ensemble, observed: Sequence[int]) -> None:
        self._ensemble, self._observed = ensemble, observed
        self._steps = np.unique(np.linspace(0, ensemble.clock.steps, _TRIAL_TIMES + 1).astype(int))

    @cached_property
    def places(self) -> np.ndarray:
        """(times, axes, paths)."""
        given, seed = self._ensemble, derive_seed(0, Stream.PILOT, 1)
        trial = replace(given, samples=_TRIAL_PATHS, seed=seed, balanced=True, divided=False)
        chunks = trial.paths(self._steps.tolist(), self._observed, wrapped=False)
        return torch.cat([chunk.states for chunk in chunks], dim=-1).double().cpu().numpy()

    def since(self, time: float) -> np.ndarray:
        return self.places[self._steps * self._ensemble.clock.dt >= time]


def _refinement(
    covariances: np.ndarray, observed: tuple[int, ...], grid: Grid, cells: float
) -> np.ndarray:
    """By how much to refine each axis, for Gaussians to be `cells` wide in every direction."""
    blocks = pair_block(covariances, observed) / np.outer(grid.spacing, grid.spacing)
    blocks = blocks[np.isfinite(blocks).all((1, 2))]
    values, vectors = np.linalg.eigh(blocks)
    precision = np.abs(vectors / values.clip(1e-6)[:, None] @ vectors.transpose(0, 2, 1))
    own = np.sqrt(np.diagonal(precision, axis1=1, axis2=2))
    coupling = (precision / own[:, :, None] / own[:, None, :]).sum(2)
    return cells * (own * np.sqrt(coupling)).max(0, initial=0.0)


def _detail(places: np.ndarray, grid: Grid) -> np.ndarray:
    """Per axis, in cells, the width of a Gaussian whose spectrum is as broad as the paths'.

    It sees a thin ring or two narrow peaks, which a covariance does not.
    """
    low, high = np.transpose(grid.bounds)
    share = (places.T - low) / (high - low)
    share = share[np.isfinite(share).all(1)]
    share[:, list(grid.periodic)] %= 1
    bins = [2 * n for n in grid.points]
    counts = np.histogramdd(share, bins, [(0, 1)] * len(bins))[0]
    power = np.abs(np.fft.fftn(counts)) ** 2 - counts.sum()  # less that of the noise
    widths = []
    for axis, n in enumerate(bins):
        along = power.swapaxes(0, axis).reshape(n, -1).sum(1)[: n // 2]
        below = np.maximum.accumulate(along.cumsum() - along[0] / 2)
        waves = np.interp(0.9 * along.sum() - 0.45 * along[0], below, np.arange(n // 2) + 0.5)
        widths.append(erfinv(0.9) * n / (4 * math.pi * waves) if counts.sum() > 500 else np.inf)
    return np.array(widths)


def _bounds(system: System, stats: PathStatistics, state: int, places: np.ndarray) -> Interval:
    """Stretch the paths' range as far as a Gaussian sample's would have to be stretched."""
    finite = np.isfinite(places)
    escaped = 1 - finite[-1].mean()
    places = np.where(finite, places, np.nan)[finite.any(1)]
    share = min(1e-3 + escaped, 0.1)
    low, centre, high = np.nanquantile(places, [share, 0.5, 1 - share], axis=1)
    middle, stretch = (
        float(np.median(centre)),
        max(1.15, TAIL_SIGMAS / -ndtri(0.25 / stats.samples)),
    )
    if escaped:
        # A path on its way out can be anywhere. One that is still there well afterwards came back.
        early = 3 * len(places) // 4
        returned = places[:early, finite[-1]]
        low[:early] = np.minimum(low[:early], returned.min(1, initial=np.inf))
        high[:early] = np.maximum(high[:early], returned.max(1, initial=-np.inf))
        ends = [centre + 1.5 * (end - centre) for end in (low, high)]
    else:
        mean = stats.mean[:, state]
        ends = [mean + stretch * (end[:, state] - mean) for end in (stats.low, stats.high)]
    first = max(np.nanmin(ends[0]), middle + _STRAY * (low.min() - middle))
    last = min(np.nanmax(ends[1]), middle + _STRAY * (high.max() - middle))
    if state >= len(system.names):
        return float(first), float(last)
    line = CoordinateLine(system, stats, state)
    return line.edge(middle, float(first)), line.edge(middle, float(last))
