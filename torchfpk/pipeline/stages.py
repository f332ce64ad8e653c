"""The stages in order: paths, tangents, estimator, solver, checks, reference."""

from dataclasses import replace

import numpy as np
import torch

from torchfpk import limits
from torchfpk.accuracy.replicates import combine
from torchfpk.errors import EscapeError, InputError
from torchfpk.grid import Grid
from torchfpk.paths.clock import Clock
from torchfpk.paths.draws import Stream, derive_seed
from torchfpk.paths.ensemble import Ensemble
from torchfpk.paths.linearization import Linearization
from torchfpk.paths.pilot import choose_clock, escape_error, fly_pilot
from torchfpk.paths.statistics import CPU_PATHS, path_statistics, refuse_coarse_numbers
from torchfpk.paths.structure import probe
from torchfpk.paths.tangent import tangent_records
from torchfpk.pipeline.pair import PairSolver, Sample
from torchfpk.problem import Problem
from torchfpk.references.exact import exact_references
from torchfpk.references.metrics import all_errors
from torchfpk.references.montecarlo import choose_step, monte_carlo, plan_passes
from torchfpk.runtime import backend
from torchfpk.runtime.device import DTYPES, resolve_device, torch_modes
from torchfpk.runtime.progress import Progress, silent
from torchfpk.runtime.stopwatch import Stopwatch
from torchfpk.settings import Settings
from torchfpk.solution import Check, Reference, Solution
from torchfpk.solver.domain import choose_grid
from torchfpk.solver.regularization.stein import SteinScore

_RETRIES = 2  # with half the step, when a rare path finds a stiffer place than the pilot did


def run(
    problem: Problem, settings: Settings, progress: Progress = silent, frames: int = 0
) -> list[Solution]:
    """Solve for each view. `frames` more densities are kept, evenly spread, for an animation."""
    with torch_modes(), backend.using(settings.backend):
        return Pipeline(problem, settings, progress, frames).run()


class Pipeline:
    """What the stages of one run share. Use it inside `torch_modes`."""

    def __init__(
        self, problem: Problem, settings: Settings, progress: Progress = silent, frames: int = 0
    ) -> None:
        self.problem, self.settings = problem, settings
        self._progress, self._frames = progress, frames
        self.device, self.dtype = resolve_device(settings.device), DTYPES[settings.dtype]
        self.stopwatch = Stopwatch(self.device)
        system, end, dt = problem.system, problem.snapshots[-1], settings.paths.dt
        with self.stopwatch("setup"):
            self.pilot = fly_pilot(system, end, self.device, dt)
            self.structure = probe(system, self.pilot)
            exact = self.structure.exact_tangent
            self.clock = choose_clock(self.pilot, end, exact, dt)
        if settings.reference.name == "exact" and not self.structure.linear:
            raise InputError(
                "reference=exact needs a drift that is linear in the state, and a sigma that "
                "does not depend on it. Use reference=montecarlo."
            )
        if settings.reference.name == "montecarlo":
            self._refuse_endless_reference()

    def run(self) -> list[Solution]:
        sample = self.sample(0)
        grids = self.grids(sample)
        sets = [self.solve(sample, grids)]
        try:
            while len(sets) < self.settings.replicates and _complete(sets[-1]):
                sets.append(self.solve(self.sample(len(sets)), grids))
        except KeyboardInterrupt:
            sets.append([_interrupted(solution, "while it was sampled") for solution in sets[0]])
        solutions = [combine([s[v] for s in sets if v < len(s)]) for v in range(len(sets[0]))]
        if self.settings.reference.name != "none" and _complete(solutions):
            solutions = self._with_reference(solutions, grids)
        return [replace(solution, seconds=self.stopwatch.read()) for solution in solutions]

    def ensemble(self, replicate: int, halvings: int = 0) -> Ensemble:
        """The paths of one replicate."""
        settings, clock = self.settings, self.clock
        return Ensemble(
            self.problem.system,
            Clock(clock.end, clock.steps * 2**halvings, clock.stride * 2**halvings),
            settings.samples,
            derive_seed(settings.seed, Stream.PATHS, replicate),
            self.dtype,
            self.device,
            settings.paths.balanced,
            reused=True,
        )

    def coarse_ensemble(self) -> Ensemble:
        """As many paths at the least cost: independent ones, with Monte Carlo's step."""
        clock = Clock(self.clock.end, self.reference_steps)
        seed = derive_seed(self.settings.seed, Stream.PATHS)
        samples = self.settings.samples
        return Ensemble(self.problem.system, clock, samples, seed, self.dtype, self.device)

    def sample(self, replicate: int) -> Sample:
        """Integrate one set of paths, and see where they go."""
        for halvings in range(1 if self.settings.paths.dt else 1 + _RETRIES):
            with self.stopwatch("paths"):
                ensemble = self.ensemble(replicate, halvings)
                stats = path_statistics(ensemble, self._progress)
            if stats.escape_time is None:
                refuse_coarse_numbers(stats, ensemble)
                return Sample(ensemble, stats)
            error = escape_error(stats.escape_time, ensemble.clock.dt)
        raise error

    def grids(self, sample: Sample) -> list[Grid]:
        problem = self.problem
        grids = [choose_grid(problem, view, sample.stats) for view in problem.views]
        kept = (7 * len(problem.snapshots) + self._frames) * self.settings.replicates
        limits.require(
            16.0 * kept * sum(np.prod(grid.points, dtype=float) for grid in grids),
            limits.TABLE_BYTES,
            "bytes for the stored densities",
            "Lower grid.points, replicates, or the number of snapshots.",
        )
        return grids

    def solve(self, sample: Sample, grids: list[Grid]) -> list[Solution]:
        """Every view, from one set of paths and their tangents."""
        problem, ensemble = self.problem, sample.ensemble
        with self.stopwatch("setup"):
            pairs = [
                PairSolver(view.observed, grid, sample, self.structure, self.settings)
                for view, grid in zip(problem.views, grids, strict=True)
            ]
        with self.stopwatch("tangents"):
            noises = {noise for pair in pairs for noise in pair.closure.noises}
            for chunk in ensemble.chunks(CPU_PATHS):
                for record in tangent_records(
                    problem.system, chunk.path, chunk.increments, ensemble.clock, noises
                ):
                    for pair in pairs:
                        pair.add(record, chunk.first)
                self._progress("tangents", chunk.done)
            for pair in pairs:
                pair.review()
            if guides := [pair.guide for pair in pairs if pair.guide]:
                self._follow_linearization(sample, guides)
        solutions: list[Solution] = []
        for pair in pairs:
            try:
                solution = pair.solve(
                    problem.snapshots, self._frames, self.stopwatch, self._progress
                )
            except KeyboardInterrupt:
                if not solutions:
                    raise
                return [_interrupted(done, "before the other pairs") for done in solutions]
            solutions.append(solution)
            if solution.evolution.status == "interrupted":
                break
        return solutions

    def _follow_linearization(self, sample: Sample, guides: list[SteinScore]) -> None:
        twin = Linearization(sample.ensemble, sample.stats)
        for chunk in sample.ensemble.chunks(CPU_PATHS):
            for record in twin.records(chunk):
                for guide in guides:
                    guide.add(record)
            self._progress("twins", chunk.done)

    def references(self, grids: list[Grid]) -> list[Reference]:
        problem, options = self.problem, self.settings.reference
        with self.stopwatch("reference"):
            if options.name == "exact":
                return exact_references(problem, grids, self.pilot.rate, self.device)
            like = torch.empty(0, dtype=self.dtype, device=self.device)
            seed, dt = self.settings.seed, self.reference_step
            return monte_carlo(problem, grids, options.samples, dt, seed, like, self._progress)

    @property
    def reference_step(self) -> float:
        return self.settings.reference.dt or choose_step(self.pilot, self.problem.snapshots[-1])

    @property
    def reference_steps(self) -> int:
        passes = plan_passes(self.problem.snapshots, self.reference_step)
        return sum(clock.steps for clock, _ in passes)

    def _refuse_endless_reference(self) -> None:
        states = len(self.problem.system.names)
        work = self.reference_steps * self.settings.reference.samples * states
        remedy = "Lower reference.samples, or raise reference.dt."
        limits.require(work, limits.PATH_WORK, "updates of a state in the reference", remedy)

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


def _complete(solutions: list[Solution]) -> bool:
    return all(solution.evolution.status == "complete" for solution in solutions)


def _interrupted(solution: Solution, when: str) -> Solution:
    evolution = replace(solution.evolution, status="interrupted", failure=f"Interrupted {when}.")
    return replace(solution, evolution=evolution)
