"""From the tangents of one set of paths to the solution for one pair of states."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchfpk.checks import Evidence, run_checks
from torchfpk.closure import Closure
from torchfpk.estimators.base import Means, Mirror, Task
from torchfpk.estimators.bins import Bins
from torchfpk.grid import Grid
from torchfpk.paths.clock import Clock
from torchfpk.paths.draws import Stream, derive_seed
from torchfpk.paths.ensemble import Ensemble
from torchfpk.paths.survey import Survey
from torchfpk.paths.tangent import Record
from torchfpk.progress import Progress
from torchfpk.scatter import Scatter
from torchfpk.settings import Settings
from torchfpk.solution import Solution
from torchfpk.solver.anchor import Census
from torchfpk.solver.history import History
from torchfpk.solver.march import Equation, march
from torchfpk.solver.start import choose_start
from torchfpk.stopwatch import Stopwatch
from torchfpk.structure import Structure

_CENSUS_BINS = 80  # per axis, or as many as the grid has cells


@dataclass(frozen=True, eq=False)
class Sample:
    """One set of paths."""

    ensemble: Ensemble
    survey: Survey


class PairSolver:
    """Takes the records of every chunk through `add`, and then solves."""

    def __init__(
        self,
        pair: tuple[int, int],
        grid: Grid,
        sample: Sample,
        structure: Structure,
        settings: Settings,
    ) -> None:
        self._grid, self._sample = grid, sample
        self._structure, self._settings = structure, settings
        ensemble, survey, both = sample.ensemble, sample.survey, list(pair)
        self.closure = closure = Closure(ensemble.system, pair, grid, survey, ensemble.device)
        mirror = None
        if structure.parities:
            start = ensemble.system.initial
            signs = tuple(target.parity(structure.parities) for target in closure.targets)
            mirror = Mirror((start.weights @ start.means)[both], signs)
        task = Task(
            grid,
            len(closure.targets),
            survey.samples,
            survey.times,
            structure.rate,
            survey.mean[:, both],
            survey.std[:, both],
            survey.low[:, both],
            survey.high[:, both],
            mirror,
            derive_seed(ensemble.seed, Stream.TRAINING),
            ensemble.device,
        )
        self._estimator = settings.estimator.create(task)
        rows, columns = (min(points - 1, _CENSUS_BINS) for points in grid.points)
        self._census = Bins(grid, (rows, columns), len(survey.times), 0, ensemble.device)
        self._scatter = Scatter(closure.targets, len(survey.times), ensemble.device)

    def add(self, record: Record, first: int) -> None:
        position, targets = self.closure.observe(record)
        self._estimator.add(record.index, first, position, targets)
        self._census.add(record.index, position, targets[:0])
        self._scatter.add(record.index, targets)

    def solve(
        self, snapshots: tuple[float, ...], frames: int, stopwatch: Stopwatch, progress: Progress
    ) -> Solution:
        closure, grid, sample = self.closure, self._grid, self._sample
        ensemble, survey, pair = sample.ensemble, sample.survey, closure.pair
        clock, system = ensemble.clock, ensemble.system
        std = survey.std[:, list(pair)]
        scatter = self._scatter.relative_error(survey.times, std, survey.samples)
        equation = self._equation(snapshots, stopwatch, progress)
        with stopwatch("solver"):
            stops = equation.stops
            like = torch.empty(0, dtype=ensemble.dtype, device=ensemble.device)
            start = choose_start(system, pair, grid, survey, clock, stops, ensemble.seed, like)
            frame_times = stops[np.searchsorted(stops, np.linspace(0, clock.end, frames))]
            history = History(grid, snapshots, frame_times)
            outcome = march(equation, self._settings.solver, start, history, progress)

        with stopwatch("checks"):
            evolution, bins = outcome.evolution, self._estimator.bins
            names, moments = (system.names[pair[0]], system.names[pair[1]]), survey.moments(pair)
            evidence = Evidence(moments, survey.samples, scatter, outcome.comparisons, start.time)
            checks = run_checks(evolution, grid, names, evidence)
            counts = [bins.counts(clock.nearest_record(t)).cpu().numpy() for t in evolution.times]
        statistics: dict[str, float | int | str] = {
            "device": str(ensemble.device),
            "time_scale": 1 / self._structure.rate,
            "path_steps": clock.steps,
            "path_dt": clock.dt,
            "records": clock.records,
            "handover_time": start.time,
            "solver_steps": outcome.steps,
            "solver_intervals": outcome.intervals,
        }
        counted = np.reshape(counts, (len(counts), *bins.shape))
        return Solution(
            names, grid.axes, evolution, (), moments, bins.edges, counted, checks, {}, statistics
        )

    def _equation(
        self, snapshots: tuple[float, ...], stopwatch: Stopwatch, progress: Progress
    ) -> Equation:
        closure, structure = self.closure, self._structure
        clock = self._sample.ensemble.clock
        with stopwatch("estimator"):
            self._census.combine_ranks()
            fitted = self._estimator.fit(progress)

        @lru_cache(maxsize=2)
        def means(record: int) -> Tensor:
            with stopwatch("estimator"):
                return fitted(record)

        def coefficients(start: float, stop: float) -> tuple[Tensor, Tensor]:
            return closure.coefficients(start, stop, _between(means, clock, (start + stop) / 2))

        gap = clock.dt * clock.stride * structure.rate
        census = Census(self._sample.survey.samples, self._census.shape, gap, self._census.counts)
        return Equation(
            self._grid,
            coefficients,
            _stops(clock, snapshots),
            structure.rate,
            bool(closure.targets),
            closure.estimates_drift,
            None if structure.exact_tangent else census,
        )


def _between(table: Means, clock: Clock, time: float) -> Tensor:
    """Interpolate linearly between the two nearest records."""
    index, fraction = clock.bracket(time)
    return torch.lerp(table(index), table(index + 1), fraction)


def _stops(clock: Clock, snapshots: tuple[float, ...]) -> np.ndarray:
    """The records and the snapshots. A snapshot replaces a record that it all but equals."""
    times = clock.record_times
    for snapshot in snapshots:
        record = clock.nearest_record(snapshot)
        if record and abs(times[record] - snapshot) <= 1e-7 * clock.dt:
            times[record] = snapshot
    return np.union1d(times, snapshots)
