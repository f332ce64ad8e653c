"""One run from start to end: the density, its audit or refinement, its tails, and what is added."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from torchfpk.accuracy.hidden import BULK, TAILS, resolved, with_hidden_error
from torchfpk.accuracy.replicates import combine
from torchfpk.errors import EscapeError, InputError, TorchfpkError
from torchfpk.model import Model
from torchfpk.pipeline.equation import solve_equations
from torchfpk.pipeline.judging import audit, compare_with_reference
from torchfpk.pipeline.plan import Plan, fallback_for, make_plan
from torchfpk.pipeline.refinement import refined, solve_by_paths
from torchfpk.pipeline.sample import Sample, draw_sample, with_box
from torchfpk.pipeline.sensitivity import add_sensitivities
from torchfpk.pipeline.stationary import once_settled, settle, with_settling
from torchfpk.pipeline.tail import correct_tails, with_tails
from torchfpk.problem import Parameter, Problem
from torchfpk.runtime import monitor
from torchfpk.runtime.modes import torch_modes
from torchfpk.runtime.progress import Progress, silent
from torchfpk.sampling.structure import displacements
from torchfpk.settings import Settings
from torchfpk.solution import Check, Solution, complete, interrupted, with_check

_JUDGES = {  # the name of each one's check, and what is lost if it fails
    "audit": ("accuracy", "The error is not known."),
    "sensitivities": ("sensitivities", "There are no derivatives."),
    "reference": ("reference", "There is no reference."),
}


def for_solving(model: Model, settings: Settings) -> Model:
    """With any hidden states as fine as a density with these settings needs them."""
    target = TAILS if settings.tail else min(BULK, (settings.tolerance or 1) / 4)
    return resolved(model, target, settings.stationary)


def run(
    problem: Problem,
    settings: Settings,
    progress: Progress = silent,
    frames: int = 0,
    parameters: Sequence[Parameter] = (),
) -> list[Solution]:
    """Solve for each view. `frames` more densities are kept, evenly spread, for an animation.

    `parameters` are those that the settings' `sensitivities` name.
    """
    problem.require_views()
    with torch_modes(), monitor.watching(progress) as log:
        if settled := settle(problem, settings) if settings.stationary else None:
            problem, settings = once_settled(problem, settings, settled)
        plan = make_plan(problem, settings, frames)
        sample = draw_sample(plan)
        plan = with_box(plan, sample)
        if settings.tail:
            plan = with_tails(plan)
        plan, solutions = _first_replicate(plan, sample)
        solutions = _with_replicates(plan, solutions)
        needs_audit = settings.audit or sample.stats.escaped.any()
        if needs_audit and not (settings.tolerance or _stopped(solutions)):
            solutions = _judged("audit", audit, plan, solutions)
        if settings.tail and not _stopped(solutions):
            solutions = [correct_tails(plan, view, each) for view, each in enumerate(solutions)]
        if parameters and complete(solutions):
            stage = partial(add_sensitivities, parameters=parameters)
            solutions = _judged("sensitivities", stage, plan, solutions)
        if settings.reference.name != "none" and complete(solutions):
            solutions = _judged("reference", compare_with_reference, plan, solutions)
        if problem.system.hidden:
            solutions = [with_hidden_error(each, problem.system) for each in solutions]
        if settled:
            solutions = [with_settling(each, settled, settings) for each in solutions]
        return [
            replace(
                solution,
                seconds=log.seconds,
                statistics=solution.statistics | log.statistics,
                displacements=displacements(problem.system, plan.pilot, view.observed),
            )
            for solution, view in zip(solutions, problem.views, strict=False)
        ]


def _first_replicate(plan: Plan, sample: Sample) -> tuple[Plan, list[Solution]]:
    """And the plan that the others are to follow."""
    if plan.structure and not plan.settings.tolerance:
        try:
            solutions = solve_equations(plan, sample)
            diverged = [s.evolution for s in solutions if s.evolution.status == "diverged"]
            if not (diverged and plan.settings.tail):
                return plan, solutions
            failure = TorchfpkError(diverged[0].failure)
        except TorchfpkError as error:
            failure = error
        plan = replace(plan, structure=None, fallback=fallback_for(failure, plan.settings))
    plan = refined(plan)
    return plan, solve_by_paths(plan, sample)


def _with_replicates(plan: Plan, first: list[Solution]) -> list[Solution]:
    """Every view, as the mean over the replicates."""
    sets = [first]
    try:
        while len(sets) < plan.settings.replicates and complete(sets[-1]):
            sample = draw_sample(plan, len(sets))
            if plan.structure and not plan.settings.tolerance:
                sets.append(solve_equations(plan, sample))
            else:
                sets.append(solve_by_paths(plan, sample, len(sets), first))
    except KeyboardInterrupt:
        sets.append([interrupted(solution, "while it was sampled") for solution in first])
    return [combine([s[view] for s in sets if view < len(s)]) for view in range(len(first))]


def _judged(
    name: str,
    stage: Callable[[Plan, list[Solution]], list[Solution]],
    plan: Plan,
    solutions: list[Solution],
) -> list[Solution]:
    """A stage that fails, or is interrupted, does not lose the solutions."""
    try:
        return stage(plan, solutions)
    except KeyboardInterrupt:
        return [interrupted(solution, f"during the {name}") for solution in solutions]
    except (EscapeError, InputError) as error:
        check, lost = _JUDGES[name]
        failed = Check(check, False, 1.0, 0.0, f"{lost} {error}")
        return [with_check(solution, failed) for solution in solutions]


def _stopped(solutions: list[Solution]) -> bool:
    return any(solution.evolution.status == "interrupted" for solution in solutions)
