"""The stages that a run is made of, and where each is placed."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.accuracy.step import settle_step
from torchfpk.errors import InputError
from torchfpk.grid import Grid
from torchfpk.paths.clock import Clock
from torchfpk.paths.derivatives import filled, is_zero
from torchfpk.pipeline.pair import PairSolver, Sample, follow_tangents
from torchfpk.problem import Problem
from torchfpk.references.exact import exact_references
from torchfpk.references.montecarlo import monte_carlo
from torchfpk.runtime.device import DTYPES, resolve_device
from torchfpk.runtime.progress import Progress, silent
from torchfpk.runtime.stopwatch import Stopwatch
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.pilot import choose_clock, fly_pilot
from torchfpk.sampling.plain import PlainPaths, choose_step, plan_passes
from torchfpk.sampling.precision import precision
from torchfpk.sampling.statistics import path_statistics, refuse_coarse_numbers
from torchfpk.sampling.structure import Structure, is_linear, probe
from torchfpk.settings import Paths, Settings
from torchfpk.solution import Reference, Solution, interrupted
from torchfpk.solver.domain import choose_grid

_BOX_PATHS = 20_000  # at most, where paths serve only to find the box
_EQUATION_PATHS = 2.0  # times 1 / tolerance^2: the equation's error is then near the tolerance
_MOST_EQUATION_PATHS = 200_000
_GPU_VALUES = 2**18  # paths times states, or nodes, from which device=auto takes a GPU


class Pipeline:
    """What the stages of one run share. Use it inside `torch_modes`."""

    def __init__(
        self, problem: Problem, settings: Settings, progress: Progress = silent, frames: int = 0
    ) -> None:
        self.problem, self.settings = problem, settings
        self._progress, self.frames = progress, frames
        self._device, self.dtype = resolve_device(settings.device), DTYPES[settings.dtype]
        self.placed: dict[str, float | int | str] = {}  # where each stage ran, and in what type
        self.stopwatch = Stopwatch(
            torch.device("cpu") if settings.device == "auto" else self._device
        )
        self.structure: Structure | None = None  # none if no equation is to be solved
        self.obstacle = ""  # why not, if one was asked for
        system, end, dt = problem.system, problem.snapshots[-1], settings.paths.dt
        with self.stopwatch("setup"):
            self.pilot = fly_pilot(system, end, self.place("pilot", 0), dt)
            try:
                if not isinstance(settings.solver, Paths):
                    self.structure = probe(
                        system, self.pilot, min(len(view.observed) for view in problem.views)
                    )
            except InputError as error:
                if not (settings.tolerance or settings.tail):
                    raise
                self.obstacle = str(error)
            self._plain_step = choose_step(self.pilot, end)
            exact = bool(self.structure and self.structure.exact_tangent)
            self.clock = choose_clock(self.pilot, end, exact, dt)
            self.dtype = precision(system, self.pilot, self.clock.steps, self.dtype)
            self.placed["dtype"] = str(self.dtype).removeprefix("torch.")
        self.samples = settings.samples if self.structure else min(settings.samples, _BOX_PATHS)
        if settings.tolerance and not exact:
            useful = _MOST_EQUATION_PATHS if self.structure else _BOX_PATHS
            wanted = int(min(_EQUATION_PATHS / settings.tolerance**2, useful))
            self.samples = max(self.samples, wanted)
        self.device = self.place("paths", self.samples * len(system.names))
        if settings.reference.name == "exact" and not self.linear:
            raise InputError(
                "reference=exact needs a drift that is linear in the state, and a sigma that "
                "does not depend on it. Use reference=montecarlo."
            )
        if settings.reference.name == "montecarlo":
            self._refuse_endless_reference()

    @property
    def linear(self) -> bool:
        system = self.problem.system
        if self.structure:
            return self.structure.linear
        return not (system.jump or system.circles or self.obstacle) and is_linear(
            system, self.pilot
        )

    def displacements(self, observed: tuple[int, ...]) -> tuple[int, ...]:
        """The axes of a pair whose velocity is the other state, at every state of the pilot."""
        system, time, states = self.problem.system, self.pilot.times, self.pilot.states
        drift, sigma = system.drift(time, states), system.sigma(time, states)
        return tuple(
            axis
            for axis, (own, other) in enumerate(zip(observed, observed[::-1], strict=True))
            if own != other
            and all(map(is_zero, sigma[own]))
            and torch.allclose(filled(drift[own], states[other]), states[other], 1e-6, 0, True)
        )

    def place(self, stage: str, values: int) -> torch.device:
        """The device for a stage. On few values at a time, a GPU spends its time on launches."""
        small = self.settings.device == "auto" and values < _GPU_VALUES
        device = torch.device("cpu") if small else self._device
        self.placed[f"{stage}_device"] = str(device)
        return device

    def reporter(self, stage: str) -> Callable[[float], None]:
        return partial(self._progress, stage)

    def ensemble(self, replicate: int) -> Ensemble:
        """The paths of one replicate."""
        settings = self.settings
        return Ensemble(
            self.problem.system,
            self.clock,
            self.samples,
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
        with self.stopwatch("paths"):
            ensemble = self.ensemble(replicate)
            stats = path_statistics(ensemble, self._progress)
        refuse_coarse_numbers(stats, ensemble)
        return Sample(ensemble, stats)

    def grids(self, sample: Sample) -> list[Grid]:
        problem = self.problem
        grids = [
            choose_grid(problem, view, sample.stats, sample.ensemble) for view in problem.views
        ]
        kept = (7 * len(problem.snapshots) + self.frames) * self.settings.replicates
        limits.require(
            16.0 * kept * sum(np.prod(grid.points, dtype=float) for grid in grids),
            limits.TABLE_BYTES,
            "bytes for the stored densities",
            "Lower grid.points, replicates, or the number of snapshots.",
        )
        return grids

    def solve(
        self, sample: Sample, grids: list[Grid], times: tuple[float, ...] = ()
    ) -> list[Solution]:
        """Every view, from one set of paths and their tangents, at the snapshots or at `times`."""
        assert self.structure
        problem, snapshots = self.problem, times or self.problem.snapshots
        with self.stopwatch("setup"):
            pairs = [
                PairSolver(view.observed, grid, sample, self.structure, self.settings, snapshots)
                for view, grid in zip(problem.views, grids, strict=True)
            ]
        with self.stopwatch("tangents"):
            follow_tangents(pairs, sample, self._progress)
        solutions: list[Solution] = []
        for pair, grid in zip(pairs, grids, strict=True):
            try:
                solution = pair.solve(
                    0 if times else self.frames,
                    self.stopwatch,
                    self._progress,
                    self.place("solver", math.prod(grid.points)),
                )
            except KeyboardInterrupt:
                if not solutions:
                    raise
                return [interrupted(done, "before the other pairs") for done in solutions]
            solutions.append(solution)
            if solution.evolution.status == "interrupted":
                break
        return solutions

    def settled_step(self, grids: list[Grid], target: float, samples: int) -> tuple[float, float]:
        """A step for plain paths that is off by about `target` in L1 or less, and its error."""
        problem, dt = self.problem, self._plain_step
        dt = min(dt, self.settings.paths.dt or dt)
        like = self._like("step", samples)
        found = settle_step(problem, grids, dt, target, samples, self.settings.seed, like)
        self._plain_step = found[0]  # a reference should be no coarser
        return found

    def plain_paths(
        self,
        stage: str,
        dt: float,
        samples: int,
        stream: Stream,
        looks: int = 0,
        replicate: int = 0,
    ) -> PlainPaths:
        """A source of about so many paths at a time."""
        seed = derive_seed(self.settings.seed, stream, replicate)
        return PlainPaths(self.problem, dt, seed, stream, self._like(stage, samples), looks)

    def references(self, grids: list[Grid]) -> list[Reference]:
        problem, options = self.problem, self.settings.reference
        with self.stopwatch("reference"):
            if options.name == "exact":
                return exact_references(problem, grids, self.pilot.rate, self.place("reference", 0))
            like = self._like("reference", options.samples)
            seed, dt = self.settings.seed, self.reference_step
            return monte_carlo(problem, grids, options.samples, dt, seed, like, self._progress)

    @property
    def reference_step(self) -> float:
        return self.settings.reference.dt or self._plain_step

    @property
    def reference_steps(self) -> int:
        passes = plan_passes(self.problem.snapshots, self.reference_step)
        return sum(each.clock.steps for each in passes)

    def _like(self, stage: str, samples: int) -> Tensor:
        device = self.place(stage, samples * len(self.problem.system.names))
        return torch.empty(0, dtype=self.dtype, device=device)

    def _refuse_endless_reference(self) -> None:
        states = len(self.problem.system.names)
        work = self.reference_steps * self.settings.reference.samples * states
        remedy = "Lower reference.samples, or raise reference.dt."
        limits.require(work, limits.PATH_WORK, "updates of a state in the reference", remedy)
