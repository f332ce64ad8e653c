"""One run from start to end: the density, its audit or refinement, and the reference."""

from collections.abc import Callable
from dataclasses import replace

from torchfpk.accuracy.audit import WARNING_L1, audited, with_escapes
from torchfpk.accuracy.replicates import combine
from torchfpk.accuracy.tally import Tally
from torchfpk.errors import EscapeError, TorchfpkError
from torchfpk.grid import Grid
from torchfpk.pipeline.pair import Sample
from torchfpk.pipeline.refinement import Refinement
from torchfpk.pipeline.stages import Pipeline
from torchfpk.pipeline.tail import Tails
from torchfpk.problem import Problem
from torchfpk.references.metrics import all_errors
from torchfpk.runtime import backend
from torchfpk.runtime.device import torch_modes
from torchfpk.runtime.progress import Progress, silent
from torchfpk.sampling.draws import Stream
from torchfpk.settings import Settings
from torchfpk.solution import Check, Solution, complete, interrupted

_AUDIT_PATHS = 50_000  # which tell an L1 error to within about 0.01
_AUDIT_PASSES = 3  # for snapshots that no one step divides; with more, each has fewer paths


def run(
    problem: Problem, settings: Settings, progress: Progress = silent, frames: int = 0
) -> list[Solution]:
    """Solve for each view. `frames` more densities are kept, evenly spread, for an animation."""
    with torch_modes(), backend.using(settings.backend) as forms:
        stages = Pipeline(problem, settings, progress, frames)
        sample = stages.sample(0)
        grids = stages.grids(sample)
        if tails := settings.tail and Tails(problem, settings, stages.pilot, progress):
            with stages.stopwatch("tail"):
                grids = list(map(tails.widen, problem.views, grids))
        solutions = _densities(stages, sample, grids)
        if not (_stopped(solutions) or settings.tolerance):
            solutions = _with_audit(stages, sample, grids, solutions)
        grids = [s.grid_on(grid) for s, grid in zip(solutions, grids, strict=False)]
        if tails and not _stopped(solutions):
            with stages.stopwatch("tail"):
                solutions = list(map(tails.correct, solutions, problem.views, grids))
        if settings.reference.name != "none" and complete(solutions):
            solutions = _with_reference(stages, grids, solutions)
        chosen = {f"{loop}_backend": form for loop, form in forms.items()} | stages.placed
        return [
            replace(
                solution,
                seconds=stages.stopwatch.read(),
                statistics=solution.statistics | chosen,
                periodic=grid.periodic,
                displacements=stages.displacements(view.observed),
            )
            for solution, grid, view in zip(solutions, grids, problem.views, strict=False)
        ]


def _densities(stages: Pipeline, sample: Sample, grids: list[Grid]) -> list[Solution]:
    """Every view, as the mean over the replicates."""
    settings = stages.settings
    solve: Callable[[Sample, list[Grid]], list[Solution]] = stages.solve
    sets: list[list[Solution]] = []
    if settings.tolerance or not stages.structure:
        solve = Refinement(stages, grids).solve
    elif settings.tail and (failure := _tried(stages, sample, grids, sets)):
        stages.structure, stages.obstacle = None, failure
        solve = Refinement(stages, grids).solve
    sets = sets or [solve(sample, grids)]
    try:
        while len(sets) < settings.replicates and complete(sets[-1]):
            sets.append(solve(stages.sample(len(sets)), grids))
    except KeyboardInterrupt:
        sets.append([interrupted(solution, "while it was sampled") for solution in sets[0]])
    return [combine([s[v] for s in sets if v < len(s)]) for v in range(len(sets[0]))]


def _tried(stages: Pipeline, sample: Sample, grids: list[Grid], sets: list[list[Solution]]) -> str:
    """Add the equation's solutions to `sets`, or else say why it has failed."""
    try:
        solutions = stages.solve(sample, grids)
    except TorchfpkError as error:
        return str(error)
    for solution in solutions:
        if solution.evolution.status == "diverged":
            return solution.evolution.failure
    sets.append(solutions)
    return ""


def _with_audit(
    stages: Pipeline, sample: Sample, grids: list[Grid], solutions: list[Solution]
) -> list[Solution]:
    """An audit that fails, or is interrupted, does not lose the solution.

    Its paths also tell on which side lost mass has escaped, so they are drawn if any has.
    """
    settings = stages.settings
    if not (settings.audit or sample.stats.escaped.any()):
        return solutions
    try:
        with stages.stopwatch("audit"):
            samples = _AUDIT_PATHS + settings.samples // 2
            dt, step_error = stages.settled_step(grids, WARNING_L1 / 3, samples // 12)
            paths = stages.plain_paths("audit", dt, samples, Stream.AUDIT)
            passes = paths.steps / paths.passes[0].clock.steps
            tally = Tally(paths, grids)
            tally.add(
                int(samples / max(passes / _AUDIT_PASSES, 1) ** 0.5), stages.reporter("audit")
            )
            solutions = [with_escapes(s, tally, view) for view, s in enumerate(solutions)]
            if settings.audit:
                solutions = [audited(s, tally, v, step_error) for v, s in enumerate(solutions)]
    except KeyboardInterrupt:
        return [interrupted(solution, "during the audit") for solution in solutions]
    except EscapeError as error:
        return _failing(solutions, "accuracy", f"The error is not known. {error}")
    return solutions


def _with_reference(
    stages: Pipeline, grids: list[Grid], solutions: list[Solution]
) -> list[Solution]:
    """Nor does a reference lose it."""
    try:
        references = stages.references(grids)
    except KeyboardInterrupt:
        return [interrupted(solution, "during the reference") for solution in solutions]
    except EscapeError as error:
        return _failing(solutions, "reference", f"There is no reference. {error}")
    return [
        replace(
            solution, reference=reference, errors=all_errors(solution.evolution, grid, reference)
        )
        for solution, grid, reference in zip(solutions, grids, references, strict=True)
    ]


def _stopped(solutions: list[Solution]) -> bool:
    return any(solution.evolution.status == "interrupted" for solution in solutions)


def _failing(solutions: list[Solution], name: str, message: str) -> list[Solution]:
    check = Check(name, False, 1.0, 0.0, message)
    return [replace(solution, checks=(*solution.checks, check)) for solution in solutions]
