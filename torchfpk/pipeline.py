"""The stages in order: paths, tangents, estimator, solver, checks, reference."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.checks import run_checks
from torchfpk.closure import Closure
from torchfpk.device import DTYPES, full_precision, resolve_device
from torchfpk.errors import EscapeError, InputError
from torchfpk.estimators.base import Estimator, Means, Mirror, Task
from torchfpk.grid import Grid, choose_grid
from torchfpk.paths.clock import Clock
from torchfpk.paths.draws import Stream, derive_seed
from torchfpk.paths.ensemble import Ensemble
from torchfpk.paths.pilot import choose_clock, escape_error, fly_pilot
from torchfpk.paths.survey import CPU_PATHS, Survey, survey_paths
from torchfpk.paths.tangent import tangent_records
from torchfpk.problem import Problem
from torchfpk.progress import Progress, silent
from torchfpk.references.exact import exact_references
from torchfpk.references.metrics import all_errors
from torchfpk.references.montecarlo import choose_step, monte_carlo
from torchfpk.replicates import combine
from torchfpk.settings import Settings
from torchfpk.solution import Check, Reference, Solution
from torchfpk.solver.history import History
from torchfpk.solver.march import Equation, march
from torchfpk.solver.start import choose_start
from torchfpk.stopwatch import Stopwatch
from torchfpk.structure import is_linear, mirror_parities, refuse_hidden_slopes

_RETRIES = 2  # with half the step, when a rare path finds a stiffer place than the pilot did


def run(
    problem: Problem, settings: Settings, progress: Progress = silent, frames: int = 0
) -> list[Solution]:
    """Solve for each view. `frames` more densities are kept, evenly spread, for an animation."""
    with full_precision(), torch.inference_mode(False), torch.no_grad():
        return Pipeline(problem, settings, progress, frames).run()


@dataclass(frozen=True, eq=False)
class Sample:
    """One set of paths."""

    ensemble: Ensemble
    survey: Survey
    seed: int


class Pipeline:
    """What the stages of one run share: the system's time scale, its structure, the grids."""

    def __init__(
        self, problem: Problem, settings: Settings, progress: Progress = silent, frames: int = 0
    ) -> None:
        self.problem, self.settings = problem, settings
        self._progress, self._frames = progress, frames
        self.device = resolve_device(settings.device)
        self._like = torch.empty(0, dtype=DTYPES[settings.dtype], device=self.device)
        self.stopwatch = Stopwatch(self.device)
        system, end = problem.system, problem.snapshots[-1]
        with self.stopwatch("setup"):
            self.pilot = fly_pilot(system, end, self.device, settings.paths.dt)
            refuse_hidden_slopes(system, self.pilot)
            self.linear = is_linear(system, self.pilot)
            self._parities = mirror_parities(system, self.pilot)
            exact = self.linear and len(system.names) == 2
            self.clock = choose_clock(self.pilot, end, settings.samples, exact, settings.paths.dt)
        if settings.reference.name == "exact" and not self.linear:
            raise InputError(
                "reference=exact needs a drift that is linear in the state, and a sigma that "
                "does not depend on it. Use reference=montecarlo."
            )

    def run(self) -> list[Solution]:
        sample = self.sample(0)
        grids = self.grids(sample)
        sets = [self.solve(sample, grids)]
        try:
            while len(sets) < self.settings.replicates and _complete(sets[-1]):
                sets.append(self.solve(self.sample(len(sets)), grids))
        except KeyboardInterrupt:
            sets.append([_interrupted(solution, "before the last replicate") for solution in sets[0]])
        solutions = [combine([s[v] for s in sets if v < len(s)]) for v in range(len(sets[0]))]
        if self.settings.reference.name != "none" and _complete(solutions):
            solutions = self._with_reference(solutions, grids)
        return [replace(solution, seconds=self.stopwatch.read()) for solution in solutions]

    def sample(self, replicate: int) -> Sample:
        """Integrate one set of paths, and see where they go."""
        settings, clock = self.settings, self.clock
        seed = derive_seed(settings.seed, Stream.PATHS, replicate)
        for _ in range(1 if settings.paths.dt else 1 + _RETRIES):
            with self.stopwatch("paths"):
                ensemble = Ensemble(
                    self.problem.system,
                    clock,
                    settings.samples,
                    seed,
                    self._like.dtype,
                    self.device,
                    settings.paths.balanced,
                    reused=True,
                )
                survey = survey_paths(ensemble, self._progress)
            if (escape := survey.escape_time) is None:
                return Sample(ensemble, survey, seed)
            clock = Clock(clock.end, 2 * clock.steps, 2 * clock.stride)
        raise escape_error(escape, ensemble.clock.dt)

    def grids(self, sample: Sample) -> list[Grid]:
        problem = self.problem
        grids = [choose_grid(problem, view, sample.survey) for view in problem.views]
        kept = (7 * len(problem.snapshots) + self._frames) * self.settings.replicates
        limits.require(
            16.0 * kept * sum(np.prod(grid.points) for grid in grids),
            limits.TABLE_BYTES,
            "bytes for the stored densities",
            "Lower grid.points, replicates, or the number of snapshots.",
        )
        return grids

    def solve(self, sample: Sample, grids: list[Grid]) -> list[Solution]:
        """Every view, from one pass over the paths and their tangents."""
        problem = self.problem
        with self.stopwatch("setup"):
            closures = [
                Closure(problem.system, view.pair, grid, sample.survey, self.device)
                for view, grid in zip(problem.views, grids, strict=True)
            ]
            estimators = [
                self.settings.estimator.create(self._task(closure, grid, sample))
                for closure, grid in zip(closures, grids, strict=True)
            ]
        with self.stopwatch("tangents"):
            self._feed(sample.ensemble, closures, estimators)
        solutions = []
        for closure, estimator, grid in zip(closures, estimators, grids, strict=True):
            solutions.append(self._solve_view(sample, closure, estimator, grid))
            if solutions[-1].evolution.status == "interrupted":
                break
        return solutions

    def references(self, grids: list[Grid]) -> list[Reference]:
        problem, options = self.problem, self.settings.reference
        with self.stopwatch("reference"):
            if options.name == "exact":
                return exact_references(problem, grids, self.pilot.rate, self.device)
            dt = options.dt or choose_step(self.pilot, problem.snapshots[-1])
            return monte_carlo(
                problem, grids, options.samples, dt, self.settings.seed, self._like, self._progress
            )

    def _task(self, closure: Closure, grid: Grid, sample: Sample) -> Task:
        survey, pair, start = sample.survey, list(closure.pair), self.problem.system.initial
        mirror = None
        if self._parities:
            signs = tuple(target.parity(self._parities) for target in closure.targets)
            mirror = Mirror((start.weights @ start.means)[pair], signs)
        return Task(
            grid,
            len(closure.targets),
            survey.samples,
            survey.times,
            self.pilot.rate,
            survey.mean[:, pair],
            survey.std[:, pair],
            mirror,
            derive_seed(sample.seed, Stream.TRAINING),
            self.device,
        )

    def _feed(
        self, ensemble: Ensemble, closures: list[Closure], estimators: list[Estimator]
    ) -> None:
        noises = set().union(*(closure.noises for closure in closures))
        for chunk in ensemble.chunks(CPU_PATHS):
            for record in tangent_records(
                ensemble.system, chunk.path, chunk.increments, ensemble.clock, noises
            ):
                for closure, estimator in zip(closures, estimators, strict=True):
                    estimator.add(record.index, chunk.first, *closure.observe(record))
            self._progress("tangents", chunk.done)

    def _solve_view(
        self, sample: Sample, closure: Closure, estimator: Estimator, grid: Grid
    ) -> Solution:
        system, snapshots, survey = self.problem.system, self.problem.snapshots, sample.survey
        clock, pair = sample.ensemble.clock, closure.pair
        with self.stopwatch("estimator"):
            means = lru_cache(maxsize=2)(estimator.fit(self._progress))

        def coefficients(start: float, stop: float) -> tuple[Tensor, Tensor]:
            return closure.coefficients(start, stop, _between(means, clock, (start + stop) / 2))

        with self.stopwatch("solver"):
            stops = _stops(clock, snapshots)
            frames = stops[np.searchsorted(stops, np.linspace(0, clock.end, self._frames))]
            equation = Equation(
                grid,
                coefficients,
                stops,
                self.pilot.rate,
                bool(closure.targets),
                closure.estimates_drift,
            )
            start = choose_start(system, pair, grid, survey, clock, stops, sample.seed, self._like)
            history = History(grid, snapshots, frames)
            evolution, work = march(equation, self.settings.solver, start, history, self._progress)

        with self.stopwatch("checks"):
            names, moments = (system.names[pair[0]], system.names[pair[1]]), survey.moments(pair)
            checks = run_checks(evolution, grid, names, moments, survey.samples, start.time)
            bins = estimator.bins
            counts = [bins.counts(clock.nearest_record(t)).cpu().numpy() for t in evolution.times]
        statistics: dict[str, float | int | str] = {
            "device": str(self.device),
            "time_scale": 1 / self.pilot.rate,
            "path_steps": clock.steps,
            "path_dt": clock.dt,
            "records": clock.records,
            "handover_time": start.time,
            **work,
        }
        counted = np.array(counts).reshape(len(counts), *bins.shape)
        return Solution(
            names, grid.axes, evolution, (), moments, bins.edges, counted, checks, {}, statistics
        )

    def _with_reference(self, solutions: list[Solution], grids: list[Grid]) -> list[Solution]:
        """A reference that fails, or is interrupted, does not lose the solution."""
        try:
            references = self.references(grids)
        except KeyboardInterrupt:
            return [_interrupted(solution, "during the reference") for solution in solutions]
        except EscapeError as error:
            check = Check("reference", False, 1.0, 0.0, f"There is no reference. {error}")
            return [replace(solution, checks=(*solution.checks, check)) for solution in solutions]
        return [
            compared(solution, grid, reference)
            for solution, grid, reference in zip(solutions, grids, references, strict=True)
        ]


def compared(solution: Solution, grid: Grid, reference: Reference) -> Solution:
    """The solution with a reference, and its errors against it."""
    found = solution.evolution
    errors = all_errors(found.times, found.pdf, grid.cell_area, found.moments, reference)
    return replace(solution, reference=reference, errors=errors)


def _between(means: Means, clock: Clock, time: float) -> Tensor:
    """Interpolate linearly between the two nearest records."""
    place = time / (clock.dt * clock.stride)
    index = min(int(place), clock.records - 2)
    return torch.lerp(means(index), means(index + 1), place - index)


def _stops(clock: Clock, snapshots: tuple[float, ...]) -> np.ndarray:
    """The records and the snapshots. A snapshot replaces a record that it all but equals."""
    times = clock.record_times
    for snapshot in snapshots:
        record = clock.nearest_record(snapshot)
        if record and abs(times[record] - snapshot) <= 1e-7 * clock.dt:
            times[record] = snapshot
    return np.union1d(times, snapshots)


def _complete(solutions: list[Solution]) -> bool:
    return all(solution.evolution.status == "complete" for solution in solutions)


def _interrupted(solution: Solution, when: str) -> Solution:
    evolution = replace(solution.evolution, status="interrupted", failure=f"Interrupted {when}.")
    return replace(solution, evolution=evolution)
