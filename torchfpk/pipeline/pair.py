"""From the tangents of one set of paths to the solution for one pair of states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torchfpk.accuracy.checks import Evidence, run_checks
from torchfpk.estimators.bins import Bins
from torchfpk.estimators.estimation import Estimation, between_records
from torchfpk.expressions.trees import is_timed
from torchfpk.grid import Grid
from torchfpk.paths.clock import Clock
from torchfpk.problem import System
from torchfpk.runtime.progress import Progress
from torchfpk.runtime.stopwatch import Stopwatch
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.linearization import Linearization
from torchfpk.sampling.statistics import CPU_PATHS, PathStatistics
from torchfpk.sampling.structure import Structure
from torchfpk.settings import Settings
from torchfpk.solution import Solution
from torchfpk.solver.diagnosis import beyond_a_grid
from torchfpk.solver.history import History
from torchfpk.solver.march import Equation, march
from torchfpk.solver.regularization.nudging import PathHistogram
from torchfpk.solver.regularization.stein import SteinScore, needs_stein_score
from torchfpk.solver.schemes import Regularized
from torchfpk.solver.start import choose_start
from torchfpk.solver.walls import find_walls

_HISTOGRAM_BINS = 80  # per axis, or as many as the grid has cells


@dataclass(frozen=True, eq=False)
class Sample:
    """One set of paths."""

    ensemble: Ensemble
    stats: PathStatistics


class PairSolver:
    """One view of one set of paths. Give it to `follow_tangents`, then call `solve`."""

    def __init__(
        self,
        pair: tuple[int, ...],
        grid: Grid,
        sample: Sample,
        structure: Structure,
        settings: Settings,
        snapshots: tuple[float, ...],
    ) -> None:
        self._grid, self._sample, self._snapshots = grid, sample, snapshots
        self._structure, self._settings = structure, settings
        ensemble, stats = sample.ensemble, sample.stats
        self._estimation = Estimation(
            pair, grid, ensemble, stats, structure, settings.estimator, settings.paths.shorten
        )
        self.closure = self._estimation.closure
        shape = tuple(min(points - 1, _HISTOGRAM_BINS) for points in grid.points)
        self._histogram = Bins(grid, shape, len(stats.times), 0, ensemble.device)
        self.stein: SteinScore | None = None
        # The classical equation takes nothing from the paths, which are counted for the result.
        counted = sorted(set(map(ensemble.clock.nearest_record, snapshots)))
        self._only = None if self.closure.targets or stats.escaped.any() else counted

    def add_chunk(self, states: Tensor, tangents: Mapping[int, Tensor], first: int) -> None:
        self._estimation.add_chunk(states, tangents, first, self._histogram, self._only)

    def review(self) -> None:
        """Call on every rank after the last chunk. It sets `stein` if the solver will need it."""
        self._spread, solver = self._estimation.finish(), self._settings.solver
        closure, structure, stats = self.closure, self._structure, self._sample.stats
        allowed = isinstance(solver, Regularized) and solver.guide and not structure.exact_tangent
        means = torch.tensor(self._spread.mean, device=self._sample.ensemble.device)
        if allowed and needs_stein_score(closure, self._grid, stats, means, structure.rate):
            self.stein = SteinScore(closure.pair, self._grid, stats, means.device)

    def solve(
        self,
        frames: int,
        stopwatch: Stopwatch,
        progress: Progress,
        device: torch.device | None = None,
    ) -> Solution:
        """`device` is the stepper's, if that is not the paths'."""
        closure, grid, sample = self.closure, self._grid, self._sample
        ensemble, stats, pair = sample.ensemble, sample.stats, closure.pair
        clock, system = ensemble.clock, ensemble.system
        equation = self._equation(stopwatch, progress)
        with stopwatch("solver"):
            stops = equation.stops
            start = choose_start(ensemble, pair, grid, stats, stops).to(device or ensemble.device)
            frame_times = stops[np.searchsorted(stops, np.linspace(0, clock.end, frames))]
            history = History(grid, self._snapshots, frame_times)
            outcome = march(equation, self._settings.scheme, start, history)

        with stopwatch("checks"):
            evolution, bins = outcome.evolution, self._estimation.bins
            names, moments = tuple(system.names[state] for state in pair), stats.moments(pair)
            evidence = Evidence(
                moments,
                stats.samples,
                self._spread,
                outcome.comparisons,
                start.time,
                self._leaving(),
                equation.diagnosis,
            )
            checks = run_checks(evolution, grid, names, evidence)
            counts = [bins.counts(clock.nearest_record(t)).cpu().numpy() for t in evolution.times]
        statistics: dict[str, float | int | str] = {
            "device": str(ensemble.device),
            "solver_device": str(start.density.device),
            "time_scale": 1 / self._structure.rate,
            "path_steps": clock.steps,
            "path_dt": clock.dt,
            "records": clock.records,
            "guided": int(self.stein is not None),
            "handover_time": start.time,
            "solver_steps": outcome.steps,
            "solver_intervals": outcome.intervals,
        }
        counted = np.reshape(counts, (len(counts), *bins.shape))
        return Solution(
            names,
            grid.axes,
            evolution,
            (),
            moments,
            bins.edges,
            counted,
            checks,
            {},
            statistics,
            periodic=grid.periodic,
        )

    def _leaving(self) -> tuple[np.ndarray, np.ndarray] | None:
        """If paths escape, the shares at each record that have, and that are not in the box."""
        stats = self._sample.stats
        if not stats.escaped.any():
            return None
        inside = torch.stack([self._histogram.counts(r).sum() for r in range(len(stats.times))])
        return stats.escaped[:, 0].sum(1), 1 - inside.cpu().numpy() / stats.samples

    def _equation(self, stopwatch: Stopwatch, progress: Progress) -> Equation:
        closure, structure = self.closure, self._structure
        ensemble, stats = self._sample.ensemble, self._sample.stats
        clock, system = ensemble.clock, ensemble.system
        with stopwatch("estimator"):
            self._histogram.combine_ranks()
            if self.stein:
                self.stein.combine_ranks()
        coefficients = self._estimation.fit()
        score = self.stein
        stein = partial(between_records, lru_cache(maxsize=2)(score), clock) if score else None
        gap = clock.dt * clock.stride
        histogram = PathHistogram(
            stats.samples,
            self._histogram.shape,
            gap * structure.rate,
            self._histogram.counts,
            structure.rate,
        )
        return Equation(
            self._grid,
            coefficients,
            _stops(clock, self._snapshots),
            system.breakpoints(clock.end, gap),
            structure.rate,
            bool(closure.targets),
            closure.estimates_drift,
            _is_autonomous(system),
            find_walls(system, closure.pair, self._grid, stats),
            None if structure.exact_tangent else histogram,
            stein,
            beyond_a_grid(system, closure.pair, stats),
        )


def follow_tangents(pairs: Sequence[PairSolver], sample: Sample, progress: Progress) -> None:
    """Hand every path's tangent to the views, and its linearisation to those that ask for it."""
    ensemble = sample.ensemble
    noises = tuple(sorted({noise for pair in pairs for noise in pair.closure.noises}))
    route = ensemble.clock.record_steps, range(len(ensemble.system.names))
    for chunk in ensemble.chunks(CPU_PATHS):
        states, *tangents = ensemble.walk(chunk, *route, tangents=noises).values
        for pair in pairs:
            pair.add_chunk(states, dict(zip(noises, tangents, strict=True)), chunk.first)
        progress("tangents", chunk.done)
    for pair in pairs:
        pair.review()
    if scores := [pair.stein for pair in pairs if pair.stein]:
        linearization = Linearization(ensemble, sample.stats)
        for chunk in ensemble.chunks(CPU_PATHS):
            for record in linearization.records(chunk):
                for score in scores:
                    score.add(record)
            progress("linearization", chunk.done)


def _is_autonomous(system: System) -> bool:
    """Whether the system is known not to depend on time. A callable may."""
    if not (trees := system.expressions):
        return False
    return not any(map(is_timed, chain(trees.drift, *trees.sigma)))


def _stops(clock: Clock, snapshots: tuple[float, ...]) -> np.ndarray:
    """The records and the snapshots. A snapshot replaces a record that it all but equals."""
    times = clock.record_times
    for snapshot in snapshots:
        record = clock.nearest_record(snapshot)
        if record and abs(times[record] - snapshot) <= 1e-7 * clock.dt:
            times[record] = snapshot
    return np.union1d(times, snapshots)
