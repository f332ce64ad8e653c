"""The derivatives of the probabilities of first passage, with their errors and their checks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchfpk.errors import InputError
from torchfpk.pipeline.plan import Plan
from torchfpk.pipeline.sensitivity import no_derivative
from torchfpk.problem import Parameter
from torchfpk.rare.crossings import Crossings
from torchfpk.rare.sampling import Outcome
from torchfpk.rare.table import PassageTable
from torchfpk.runtime import monitor
from torchfpk.sensitivity.probabilities import SlopeFinder
from torchfpk.solution import Check

_ROUGH = 0.3  # a relative error, above which the run warns
_SLIGHT = 0.3  # a change of the log odds over the step; the error of a lesser one counts against it


@dataclass(frozen=True, eq=False)
class Gradient:
    """dP / d theta and its standard error, (parameters, snapshots, levels)."""

    names: tuple[str, ...]
    value: np.ndarray
    error: np.ndarray
    checks: tuple[Check, ...]


def passage_gradient(
    runs: Sequence[tuple[Plan, Outcome[Crossings]]],
    table: PassageTable,
    levels: np.ndarray,
    parameters: Sequence[Parameter],
) -> Gradient:
    """Each snapshot's comes from the shortest of the `runs` that reaches it, as its value does."""
    snapshots = np.array(runs[0][0].problem.snapshots)
    slopes, errors, steps = np.full((3, len(parameters), len(snapshots), len(levels)), np.nan)
    failures: dict[str, str] = {}
    ends = [len(plan.problem.snapshots) for plan, _ in runs]
    for (plan, outcome), first, stop in zip(runs, [*ends[1:], 0], ends, strict=True):
        with plan.stage("sensitivities"):
            rows = np.searchsorted(outcome.target.times, snapshots[first:stop])
            finder = SlopeFinder(outcome, rows)
            for index, parameter in enumerate(parameters):
                try:
                    found = finder(parameter)
                except InputError as failure:
                    failures[parameter.name] = str(failure)
                    continue
                for whole, part in zip((slopes, errors, steps), vars(found).values(), strict=True):
                    whole[index, first:stop] = part
                monitor.report("sensitivities", (index + 1) / len(parameters))
    rows = np.searchsorted(table.times, snapshots)
    value, relative = table.value[rows], np.hypot(table.error[rows], table.bias[rows])
    checks = tuple(
        no_derivative(each.name, failures[each.name])
        if each.name in failures
        else _check(
            each.name, slopes[k] * steps[k], errors[k] * steps[k], steps[k], snapshots, levels
        )
        for k, each in enumerate(parameters)
    )
    gradient = slopes * value * (1 - value)
    error = value * np.hypot(errors * (1 - value), slopes * relative * np.abs(1 - 2 * value))
    return Gradient(tuple(each.name for each in parameters), gradient, error, checks)


def _check(
    name: str,
    changes: np.ndarray,
    errors: np.ndarray,
    steps: np.ndarray,
    snapshots: np.ndarray,
    levels: np.ndarray,
) -> Check:
    """`changes` and `errors` are those of the log odds over the `steps`."""
    label = f"sensitivity to {name}"
    if steps.any() and not (changes.any() or errors.any()):
        message = (
            f"A change of {steps.max():.2g} in {name} takes no path across a level, so its "
            "derivative is given as 0. If it should matter, lower accuracy, for more paths."
        )
        return Check(label, False, 1.0, _ROUGH, message)
    relative = np.nan_to_num(errors / np.maximum(np.abs(changes), _SLIGHT), nan=np.inf)
    row, column = np.unravel_index(relative.argmax(), relative.shape)
    found, where = (
        float(relative.max()),
        f"at t = {snapshots[row]:g} and the level {levels[column]:.10g}",
    )
    size = f"has an error of {found:.0%}" if np.isfinite(found) else "is not known"
    remedy = (
        " Few paths are near that level, or they part under a small change, as in chaos. Lower "
        "accuracy, or compare two runs at other values of the parameter."
    )
    message = f"The derivative with respect to {name} {size}, {where}." + remedy * (found > _ROUGH)
    return Check(label, found <= _ROUGH, min(found, 1e6), _ROUGH, message)
