"""The derivatives of the probabilities of first passage, with their errors and their checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from torchfpk.errors import InputError
from torchfpk.pipeline.horizon import Leg, Question
from torchfpk.pipeline.sensitivity import no_derivative
from torchfpk.problem import Parameter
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
    legs: Sequence[Leg], table: PassageTable, snapshots: tuple[float, ...], question: Question
) -> Gradient:
    """Each snapshot's comes from the last of the `legs` that answers for it, as its value does."""
    times, levels, parameters = np.array(snapshots), question.levels, question.parameters
    slopes, errors, steps = np.full((3, len(parameters), len(times), len(levels)), np.nan)
    failures: dict[str, str] = {}
    ends = np.searchsorted(times, [leg.table.times[-1] for leg in legs], "right").tolist()
    for leg, first, stop in zip(legs, [*ends[1:], 0], ends, strict=True):
        with leg.plan.stage("sensitivities"):
            finder = _slope_finder(leg, times[first:stop])
            for index, parameter in enumerate(parameters):
                try:
                    found = finder(parameter)
                except InputError as failure:
                    failures[parameter.name] = str(failure)
                    continue
                for whole, part in zip((slopes, errors, steps), found, strict=True):
                    whole[index, first:stop] = part
                monitor.report("sensitivities", (index + 1) / len(parameters))
    rows = np.searchsorted(table.times, snapshots)
    value, relative = table.value[rows], np.hypot(table.error[rows], table.bias[rows])
    checks = tuple(
        no_derivative(each.name, failures[each.name])
        if each.name in failures
        else _check(each.name, slopes[k] * steps[k], errors[k] * steps[k], steps[k], times, levels)
        for k, each in enumerate(parameters)
    )
    gradient = slopes * value * (1 - value)
    error = value * np.hypot(errors * (1 - value), slopes * relative * np.abs(1 - 2 * value))
    return Gradient(tuple(each.name for each in parameters), gradient, error, checks)


def _slope_finder(leg: Leg, times: np.ndarray) -> Callable[[Parameter], np.ndarray]:
    """What gives the slopes of the log odds, their errors and their steps, (3, times, levels)."""
    known, later = leg.outcome.target.times, times > leg.outcome.target.times[-1]
    rows = np.searchsorted(known, times).clip(max=len(known) - 1)
    if not (leg.hazard and later.any()):
        return SlopeFinder(leg.outcome, rows)
    # Beyond the short run, a probability follows from that at its end and from the late crossings.
    finder, values = (
        SlopeFinder(leg.outcome, np.r_[rows, len(known) + 1]),
        leg.outcome.estimate.value,
    )
    first, late, gaps = values[len(known) - 1], values[-1], (times[later] - known[-1])[:, None]
    chance = leg.table.value[np.searchsorted(leg.table.times, times[later])].clip(1e-300)
    survival = (1 - first).clip(1e-300)
    growth = (
        leg.hazard.value * gaps / np.log1p(late / survival).clip(1e-300) * late / (survival + late)
    )
    shares = np.array([first * (1 + growth), growth * (1 - late)]) / chance

    def slopes(parameter: Parameter) -> np.ndarray:
        found = finder(parameter)
        both = np.stack([found[:, -2], found[:, -1]], 1)[:, :, None]
        found = found[:, :-1]
        found[:2, later], found[2, later] = (shares * both[:2]).sum(1), both[2].max(0)
        return found

    return slopes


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
