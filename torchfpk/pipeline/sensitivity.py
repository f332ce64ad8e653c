"""The derivatives of a solution with respect to some parameters, with their errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import torch

from torchfpk.errors import InputError
from torchfpk.pipeline.plan import Plan, with_settled_step
from torchfpk.pipeline.simulation import Order, choose_knots
from torchfpk.problem import Parameter
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sensitivity.densities import Changes, Differencer
from torchfpk.sensitivity.differences import LEAVES_THE_DOMAIN, Difference
from torchfpk.sensitivity.scores import fit_derivative
from torchfpk.solution import Check, Sensitivities, Solution, with_check

_FEWEST = 6000  # paths on each side
_ROUGH = 0.25  # a relative error in L1, above which the run warns
_FADED = 0.1  # of a derivative's largest size; the error of a smaller one counts against this


def add_sensitivities(
    plan: Plan, solutions: list[Solution], parameters: Sequence[Parameter]
) -> list[Solution]:
    """The solutions themselves stay as they are."""
    samples = _FEWEST + plan.settings.samples * (2 if plan.structure else 1)
    with plan.stage("sensitivities"):
        times = solutions[0].evolution.moments.times
        order, snapshots = Order(samples, times, False), plan.problem.snapshots
        _, knots = choose_knots(with_settled_step(plan), order, snapshots)
        like = plan.like("sensitivities", samples).to(torch.float64)
        seed = derive_seed(plan.settings.seed, Stream.SENSITIVITY)
        grids, balanced = [each.grid for each in solutions], plan.settings.paths.balanced
        escapes = any(each.evolution.escaped is not None for each in solutions)
        differencer = Differencer(plan.problem, grids, knots, seed, like, balanced, escapes)
        chosen, failures = dict[str, Difference](), dict[str, str]()
        for parameter in parameters:
            try:
                chosen[parameter.name] = differencer.choose(parameter)
            except InputError as error:
                failures[parameter.name] = str(error)
        found = differencer(list(chosen.values()), samples) if chosen else []
        if any(np.isnan(changes.escaped).any() for changes in found):
            undefined = np.any([np.isnan(c.escaped).any((0, 2, 3, 4)) for c in found], axis=0)
            failures |= dict.fromkeys(compress(chosen, undefined), LEAVES_THE_DOMAIN)
            chosen = {name: each for name, each in chosen.items() if name not in failures}
            found = differencer(list(chosen.values()), samples) if chosen else []
        if found:
            pairs = zip(solutions, found, strict=True)
            solutions = [_with_changes(*pair, chosen, samples) for pair in pairs]
    for name, cause in failures.items():
        solutions = [with_check(solution, no_derivative(name, cause)) for solution in solutions]
    return solutions


def no_derivative(name: str, cause: str) -> Check:
    """The check of a parameter that could not be varied."""
    message = f"There is no derivative with respect to {name}. {cause}"
    return Check(f"sensitivity to {name}", False, 1.0, 0.0, message)


def _with_changes(
    solution: Solution,
    changes: Changes,
    chosen: Mapping[str, Difference],
    samples: int,
) -> Solution:
    grid, evolution = solution.grid, solution.evolution

    def smoothed(pdf: np.ndarray, raw: np.ndarray, cell: float, periodic: list[int]) -> np.ndarray:
        rows = [fit_derivative(each * cell, raw[:, :, k], periodic) for k, each in enumerate(pdf)]
        return np.stack(rows, axis=2) / cell

    marginals = tuple(
        smoothed(evolution.marginals[axis], raw, grid.spacing[axis], [0] * (axis in grid.periodic))
        for axis, raw in enumerate(changes.marginals)
    )
    groups = smoothed(evolution.pdf, changes.joint, grid.cell_area, list(grid.periodic))
    pdf = groups.mean(0)
    sizes = np.abs(pdf).reshape(*pdf.shape[:2], -1).sum(2) * grid.cell_area
    scatter = np.abs(groups - pdf).mean(0).reshape(*sizes.shape, -1).sum(2) * grid.cell_area
    found = Sensitivities(
        tuple(chosen),
        np.array([each.step for each in chosen.values()]),
        pdf,
        marginals,
        changes.moments,
        changes.escaped,
        sizes,
        scatter / np.sqrt(len(groups) - 1),
    )
    statistics = solution.statistics | {"sensitivity_paths": samples}
    solution = replace(solution, sensitivities=found, statistics=statistics)
    for index in range(len(chosen)):
        solution = with_check(solution, _check(found, index, evolution.times, samples))
    return solution


def _check(found: Sensitivities, index: int, times: np.ndarray, samples: int) -> Check:
    name, sizes, step = found.names[index], found.sizes[index], found.steps[index]
    label = f"sensitivity to {name}"
    if not sizes.any():
        message = (
            f"A change of {step:.2g} in {name} moves none of {samples:,} paths at any snapshot, so "
            "the density's derivative is given as 0. If it acts only in the far tails, use "
            "first_passage with sensitivities=."
        )
        return Check(label, False, 1.0, _ROUGH, message)
    errors = found.errors[index] / np.maximum(sizes, _FADED * sizes.max())
    error, time = float(errors.max()), times[errors.argmax()]
    message = f"The derivative with respect to {name} has an error of {error:.0%}, at t = {time:g}."
    remedy = (
        " Either it changes the density very little, or the paths part, as in chaos or past a "
        f"saddle. The error falls like the root of the paths: try samples={4 * samples}."
    )
    return Check(label, error <= _ROUGH, error, _ROUGH, message + remedy * (error > _ROUGH))
