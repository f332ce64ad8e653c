"""A solution beside independent answers: the audit's plain paths, and a reference."""

from dataclasses import replace

from torchfpk.accuracy.audit import audit_paths, audited, with_escapes
from torchfpk.accuracy.tally import Tally
from torchfpk.pipeline.plan import Plan, with_settled_step
from torchfpk.references.exact import exact_references
from torchfpk.references.metrics import all_errors
from torchfpk.references.montecarlo import monte_carlo
from torchfpk.sampling.draws import Stream
from torchfpk.solution import Reference, Solution

_AUDIT_PASSES = 3  # for snapshots that no one step divides; with more, each has fewer paths


def audit(plan: Plan, solutions: list[Solution]) -> list[Solution]:
    """With the side on which lost mass has escaped and, if asked for, the estimated errors."""
    with plan.stage("audit"):
        plan, samples = with_settled_step(plan), audit_paths(plan.settings.samples)
        tally = Tally(plan.monte_carlo(Stream.AUDIT, samples), plan.grids)
        passes = tally.paths.steps / tally.paths.passes[0].clock.steps
        tally.add(int(samples / max(passes / _AUDIT_PASSES, 1) ** 0.5), "audit")
        solutions = [with_escapes(each, tally, view) for view, each in enumerate(solutions)]
        if not plan.settings.audit:
            return solutions
        step_error = plan.step_error or 0.0
        return [audited(each, tally, view, step_error) for view, each in enumerate(solutions)]


def references(plan: Plan) -> list[Reference]:
    """One for each view, on the plan's grids."""
    problem, options, grids = plan.problem, plan.settings.reference, list(plan.grids)
    with plan.stage("reference"):
        if options.name == "exact":
            device = plan.like("reference", 0).device
            return exact_references(problem, grids, plan.pilot.rate, device)
        dt, like = options.dt or with_settled_step(plan).dt, plan.like("reference", options.samples)
        seed, fewest = plan.settings.seed, plan.fewest_steps(dt)
        return monte_carlo(problem, grids, options.samples, dt, seed, like, fewest)


def compare_with_reference(plan: Plan, solutions: list[Solution]) -> list[Solution]:
    found = references(replace(plan, grids=tuple(solution.grid for solution in solutions)))
    return [
        replace(each, reference=reference, errors=all_errors(each.evolution, each.grid, reference))
        for each, reference in zip(solutions, found, strict=True)
    ]
