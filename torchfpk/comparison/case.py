"""A model on a fixed box, with references that are computed once, and may be kept on disk."""

import hashlib
import json
import time
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchfpk import __version__, pipeline
from torchfpk.accuracy.correction import count_splines
from torchfpk.accuracy.hidden import resolved
from torchfpk.accuracy.logspline import fit_logspline
from torchfpk.errors import InputError, TorchfpkError
from torchfpk.model import Model
from torchfpk.paths.clock import Clock
from torchfpk.pipeline.judging import references
from torchfpk.pipeline.plan import make_plan, with_settled_step
from torchfpk.pipeline.sample import draw_sample, ensemble_of, with_box
from torchfpk.references import kde
from torchfpk.references.coefficients import DiffusionReference, diffusion_reference
from torchfpk.references.metrics import (
    CELLS,
    cell_errors,
    cell_probabilities,
    moment_errors,
    pooled,
)
from torchfpk.result.atomic import atomic, refuse_unwritable
from torchfpk.runtime import distributed, monitor
from torchfpk.runtime.modes import torch_modes
from torchfpk.runtime.progress import Progress, silent
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.structure import needed_tangents
from torchfpk.settings import ReferenceOptions, Settings
from torchfpk.solution import Moments, Reference, Solution

_BOX_PATHS = 20_000  # from which a missing box is found
_SAME_TANGENT_PATHS = 20_000  # for the coefficients, where every path has the same tangent


@dataclass(frozen=True, eq=False)
class Trial:
    """One method on one set of paths."""

    cells: np.ndarray  # (S, CELLS, CELLS), probabilities
    errors: dict[str, list[float]]  # at each snapshot; infinite where the run did not arrive
    seconds: float
    solution: Solution | None = None  # none for a method with no equation

    def worst(self, measure: str) -> float:
        """The error at the worst snapshot at which it is defined."""
        return float(np.fmax.reduce(self.errors[measure]))

    @property
    def warnings(self) -> int:
        return sum(not check.passed for check in self.solution.checks) if self.solution else 0


class Case:
    """The first observed pair of a model. `settings` are those that every trial starts from."""

    def __init__(
        self, model: Model, settings: Settings, cache: Path | None, progress: Progress = silent
    ) -> None:
        if cache and not model.problem.system.expressions:
            raise InputError(
                "A cache could not tell when a function in the model has changed. Leave it out, "
                "or write the drift and sigma as expressions."
            )
        if cache and distributed.rank() == 0:
            refuse_unwritable(cache, "Choose another folder for cache=.")
        self._coefficient_errors: dict[Trial, list[float]] = {}
        self.model, self._cache, self._progress = model, cache, progress
        self.settings = replace(settings, replicates=1)
        model.problem.require_views()
        if model.problem.system.quantities or settings.stationary:
            raise InputError(
                "The methods are compared on the equation of the states, at the model's snapshots. "
                "Observe no quantity, and leave out stationary."
            )
        problem = replace(resolved(model).problem, views=model.problem.views[:1])
        view = problem.views[0]
        fixed = replace(self.settings, seed=0, samples=_BOX_PATHS, tolerance=None, tail=None)
        plan = make_plan(problem, fixed)
        self._plan = with_box(plan, draw_sample(plan))
        (self.grid,) = self._plan.grids
        view = replace(view, bounds=self.grid.bounds)
        self.problem = replace(problem, views=(view,))

    @cached_property
    def reference(self) -> Reference:
        """Exact for a linear system, unless Monte Carlo is asked for. It has no `pdf`."""
        if not (stored := self._stored("")):
            return self.compute_reference()[0]
        moments = Moments(stored["times"], stored["values"], stored["correlation"])
        samples = int(stored["samples"])
        kind: Any = "montecarlo" if samples else "exact"
        return Reference(kind, samples, np.empty(0), stored["cells"], moments)

    def compute_reference(self) -> tuple[Reference, float]:
        """Compute and store the reference whether or not it is there, and say how long it took."""
        settings = replace(self._plan.settings, reference=self._reference_options)
        with monitor.watching(self._progress) as log:
            (reference,) = references(replace(self._plan, settings=settings))
        arrays = {"samples": reference.samples, "cells": reference.cells, **vars(reference.moments)}
        self._store("", arrays)
        return reference, log.seconds["reference"]

    @cached_property
    def diffusion(self) -> DiffusionReference:
        """The coefficients' reference. It has the trials' step, so their smoothing alone shows."""
        if stored := self._stored("-diffusion"):
            return DiffusionReference(self.grid, stored["sums"])
        plan, options = self._plan, self.settings.reference
        noises = needed_tangents(self.problem.system, plan.pilot, self.problem.views[0].observed)
        same = plan.structure and plan.structure.exact_tangent
        samples = _SAME_TANGENT_PATHS if same else options.samples
        with monitor.watching(self._progress), plan.stage("reference"):
            like = plan.like("reference", samples)
            found = diffusion_reference(
                self.problem, self.grid, noises, samples, plan.clock.dt, plan.settings.seed, like
            )
        self._store("-diffusion", {"sums": found.sums})
        return found

    def coefficient_errors(self, trial: Trial) -> list[float]:
        """At each snapshot. NaN with no equation, and infinite where the run did not arrive."""
        count, solution = len(self.problem.snapshots), trial.solution
        if not (solution and self._plan.structure):
            return [np.nan] * count
        if trial not in self._coefficient_errors:
            fields = enumerate(solution.evolution.diffusion)
            errors = [self.diffusion.error(index, b, solution.grid) for index, b in fields]
            self._coefficient_errors[trial] = errors + [np.inf] * (count - len(errors))
        return self._coefficient_errors[trial]

    @property
    def coefficient_resolution(self) -> float:
        """The least coefficient error that the reference tells from zero at every snapshot."""
        snapshots = range(len(self.problem.snapshots))
        same = self._plan.structure and self._plan.structure.exact_tangent
        if not same and min(map(self.diffusion.covered, snapshots)) < 0.5:
            return 1.0  # most of the density is not judged at all
        return float(np.fmax.reduce([self.diffusion.resolution(index) for index in snapshots]))

    @property
    def reference_steps(self) -> int:
        """The steps per path that Monte Carlo takes."""
        return with_settled_step(self._plan).reference_steps

    def solve(self, points: int | None = None, **changes: Any) -> Solution:
        """A solution with some settings changed, and no reference."""
        problem = self.problem
        if points:
            nodes = (points,) * len(self.grid.points)
            problem = replace(problem, views=(replace(problem.views[0], points=nodes),))
        return pipeline.run(problem, self._changed(changes), self._progress)[0]

    def trial(self, points: int | None = None, **changes: Any) -> Trial:
        """Solve, and judge against the reference."""
        reference, solution = self.reference, self.solve(points, **changes)
        found = solution.evolution
        if found.status == "interrupted":
            raise KeyboardInterrupt
        cells = cell_probabilities(found.pdf, solution.grid)
        errors = cell_errors(cells, reference)
        errors |= moment_errors(found.times, found.moments, reference.moments)
        missing = [np.inf] * (len(reference.cells) - len(cells))
        errors = {measure: values + missing for measure, values in errors.items()}
        return Trial(cells, errors, solution.seconds["total"], solution)

    def kde_trial(self, **changes: Any) -> Trial:
        """A KDE of the very paths that `trial` uses. The search for its width is not timed."""
        reference, start = self.reference, time.perf_counter()
        counted = self._counted(True, changes)
        seconds = time.perf_counter() - start
        return Trial(*kde.best_estimate(counted, self.grid, reference), seconds)

    def spline_trial(self, same_paths: bool = True, **changes: Any) -> Trial:
        """The spline of `solver=paths`, of those paths or else of the cheapest that are as good.

        It is fitted at the snapshots alone, and so is quicker than a run with that solver.
        """
        reference, start = self.reference, time.perf_counter()
        counted = self._counted(same_paths, changes)
        splines = count_splines(counted.samples, len(self.grid.points))
        with torch_modes():
            fits = [fit_logspline(each, splines, self.grid.periodic) for each in counted.counts]
        cells = np.array([pooled(fit.expected, CELLS) for fit in fits]) / counted.samples
        seconds = time.perf_counter() - start
        moments = moment_errors(counted.moments.times, counted.moments, reference.moments)
        return Trial(cells, cell_errors(cells, reference) | moments, seconds)

    def _counted(self, same_paths: bool, changes: dict[str, Any]) -> kde.Counted:
        settings = replace(self._changed(changes), tolerance=None)
        plan = make_plan(self.problem, settings)
        with plan.stage("paths"):
            ensemble = ensemble_of(plan)
            if not same_paths:  # as many at the least cost: independent, with Monte Carlo's step
                clock = Clock(plan.clock.end, plan.reference_steps)
                ensemble = Ensemble(
                    ensemble.system, clock, settings.samples, ensemble.seed, ensemble.like
                )
            observed, snapshots = self.problem.views[0].observed, self.problem.snapshots
            counted = kde.count_paths(ensemble, observed, self.grid, snapshots)
        if not np.isfinite(counted.moments.values[:, :, :2]).all():
            raise TorchfpkError("Some paths are not finite. Set a smaller paths.dt.")
        return counted

    def _changed(self, changes: dict[str, Any]) -> Settings:
        if changes.get("estimator") == self.settings.estimator.name:
            changes = changes | {"estimator": self.settings.estimator}  # keep the user's options
        return replace(replace(self.settings, reference=ReferenceOptions(), audit=False), **changes)

    @property
    def _reference_options(self) -> Any:
        options = self.settings.reference
        if options.name != "none":
            return options
        return replace(options, name="exact" if self._plan.linear else "montecarlo")

    def _stored(self, suffix: str) -> dict[str, np.ndarray]:
        """The arrays in the cache, if every rank has them."""
        if not (self._cache and distributed.everywhere(self._file(suffix).exists())):
            return {}
        with np.load(self._file(suffix)) as stored:
            return dict(stored)

    def _store(self, suffix: str, arrays: dict[str, Any]) -> None:
        if self._cache and distributed.rank() == 0:
            with atomic(self._file(suffix), overwrite=True) as draft, draft.open("wb") as stream:
                np.savez_compressed(stream, **arrays)

    def _file(self, suffix: str) -> Path:
        assert self._cache
        fields = {k: v for k, v in self.model.to_dict().items() if k not in ("name", "points")}
        key = [__version__, fields, self.grid.bounds, vars(self._reference_options)]
        key += [self.grid.points, self._plan.clock.dt] if suffix else []
        digest = hashlib.sha256(json.dumps([*key, self.settings.dtype], sort_keys=True).encode())
        return self._cache / f"{digest.hexdigest()[:24]}{suffix}.npz"
