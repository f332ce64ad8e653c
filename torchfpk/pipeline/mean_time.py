"""The mean time to reach each level: the integral of the survival curve over all time.

Where a short run gives a rate, the rest of the integral is the survival over that rate. Otherwise
plain paths run for ever longer, and the rest is judged by how quickly the last of them have come.
"""

import math
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy.integrate import trapezoid

from torchfpk.expressions.algebra import Signal
from torchfpk.expressions.trees import walk
from torchfpk.pipeline.horizon import (
    MOST_STEPS,
    Leg,
    Question,
    by_rate,
    first_plan,
    run_leg,
    shortened,
)
from torchfpk.pipeline.plan import Plan
from torchfpk.problem import Problem
from torchfpk.rare.mixing import changes_with_time
from torchfpk.rare.table import PassageTable
from torchfpk.settings import Settings
from torchfpk.solution import Check

_RUNS = 12  # the most, towards longer times or towards shorter ones
_LONGER, _SHORTER = 4.0, 8.0  # from one run to the next
_FINER = 0.6  # of the accuracy, for the rate: the whole of a long mean time rests on it
_EARLY = 0.4  # the share of the paths which, if they come within a shorter run, call for one
_LAST = 10  # paths, down to which the survival shows its shape
_HEAVY = 1.5  # a survival that falls more slowly than this power of time may have no mean


@dataclass(frozen=True, eq=False)
class MeanTime:
    """By level. A mean that is only bounded from below has an infinite upper limit."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    method: str
    paths: int
    check: Check


def mean_time(problem: Problem, question: Question, settings: Settings) -> MeanTime:
    """It does not depend on the snapshots, unless the model holds only up to the last one."""
    question, plan = replace(question, parameters=()), first_plan(problem, settings)
    found = by_rate(plan, replace(question, accuracy=_FINER * question.accuracy), math.inf)
    legs = (
        [found]
        if isinstance(found, Leg)
        else _ever_longer(plan, question, _last_time(plan, problem, question))
    )
    table, last = legs[-1].table, legs[-1]
    for leg in reversed(legs[:-1]):
        table = table.after(leg.table)
    for _ in range(_RUNS):
        sooner, survival = legs[0].table.times[-1] / _SHORTER, 1 - table.value
        if not (survival[np.searchsorted(table.times, sooner)] < (1 - _EARLY) * survival[0]).any():
            break
        legs.insert(0, _plain(shortened(problem, settings, sooner), question))
        table = table.after(legs[0].table)
    if any(leg.outcome.interrupted for leg in legs):
        raise KeyboardInterrupt

    survivals = 1 - np.array([table.value, table.upper, table.lower])
    parts, end = trapezoid(survivals, table.times, axis=1), table.times[-1]
    error = trapezoid(table.error * table.value, table.times, axis=0)
    if hazard := last.hazard:
        with np.errstate(divide="ignore"):
            rest = survivals[:, -1] / np.array([hazard.value, hazard.upper, hazard.lower])
        error += np.where(hazard.value > 0, rest[0], 0) * hazard.error
        rest[0] = np.where(hazard.value > 0, rest[0], rest[1])
        method = f"The mean times follow from the rate until t = {end:.4g}."
        powers = np.full(len(error), np.inf)
    else:
        rest, powers = _beyond(table, last)
        reason = found or "no short run gave a rate"
        method = f"For the mean times, plain paths ran until t = {end:.4g}, since {reason}."
    value, lower, upper = (parts + rest) * (table.lower[0] < 1)
    check = _check(question, value, upper, error, powers, survivals[0, -1], end)
    return MeanTime(value, lower, upper, method, sum(leg.outcome.paths for leg in legs), check)


def _plain(plan: Plan, question: Question) -> Leg:
    return run_leg(plan, question, plain=True, whole=True)


def _last_time(plan: Plan, problem: Problem, question: Question) -> float:
    """A signal, or a callable that reads the time, is known up to the last snapshot only."""
    trees = problem.system.expressions
    nodes = map(walk, chain([question.quantity], *((trees.drift, *trees.sigma) if trees else ())))
    with plan.stage("setup"):
        timed = not trees and changes_with_time(problem.system, plan.like("paths", 0))
    limited = timed or any(isinstance(node, Signal) for node in chain(*nodes))
    hidden = problem.system.hidden
    return problem.snapshots[-1] if limited else hidden.horizon if hidden else math.inf


def _ever_longer(plan: Plan, question: Question, limit: float) -> list[Leg]:
    legs = [_plain(plan, question)]
    table = legs[0].table
    while len(legs) < _RUNS and not legs[-1].outcome.interrupted:
        end = table.times[-1]
        longer = min(_LONGER * end, limit, MOST_STEPS * legs[-1].outcome.target.clock.dt)
        # While any path is left it may be trapped, however the curve has fallen so far.
        if (table.value[-1] == 1).all() or longer < 1.2 * end:
            break
        legs.append(_plain(shortened(plan.problem, plan.settings, longer), question))
        table = legs[-1].table.after(table)
    return legs


def _beyond(table: PassageTable, leg: Leg) -> tuple[np.ndarray, np.ndarray]:
    """The rest of the integral with its limits, (3, levels), and the power by which S falls.

    At the least S goes on to fall exponentially, and at the most as that power of time.
    """
    survival, end = 1 - table.value, table.times[-1]
    powers = np.zeros(survival.shape[1])
    for level, curve in enumerate(survival.T):
        last = max(curve[-1], _LAST / leg.outcome.estimate.chains)
        falling = 4 * curve[-1] <= np.interp(end / _LONGER, table.times, curve)
        if 4 * last < curve[0] and (falling or curve[-1] >= last):
            sooner, later = np.interp([-4 * last, -last], -curve, table.times)
            later = end if curve[-1] >= last else later
            powers[level] = math.log(4) / max(math.log(later / max(sooner, 1e-300)), 1e-9)
    bounded, left = (powers >= _HEAVY) | (survival[0] == 0), survival[-1] * end
    least = np.where(bounded, left / powers.clip(1) / 2, 0)
    most = np.where(
        bounded,
        (1 - table.lower[-1]).clip(max=survival[-1] * 2 + 1 / leg.outcome.estimate.chains)
        * end
        / (powers - 1).clip(0.5),
        np.inf,
    )
    return np.array([np.where(bounded, left / powers.clip(1), 0), least, most]), powers


def _check(
    question: Question,
    value: np.ndarray,
    upper: np.ndarray,
    error: np.ndarray,
    powers: np.ndarray,
    left: np.ndarray,
    end: float,
) -> Check:
    for index in np.flatnonzero(np.isinf(upper)):
        start = (
            f"The mean time to the level {question.levels[index]:.10g} is only bounded from below"
        )
        if powers[index] == np.inf:
            cause = "No path reached it, even by splitting."
        elif powers[index] > 0:
            cause = (
                f"The survival falls only like t^-{powers[index]:.2g}, so the mean may be "
                "infinite. Ask for probabilities by given times instead."
            )
        else:
            cause = (
                f"By t = {end:.3g}, {100 * left[index]:.2g}% of the paths have not reached it. "
                "They may be trapped, or never arrive, so the mean may be infinite, or far longer. "
                "Ask for probabilities by given times instead."
            )
        return Check(
            "mean_time",
            False,
            1.0,
            question.accuracy,
            f"{start}, by about {value[index]:.3g}. {cause}",
        )
    found, limit = float((error / np.where(value > 0, value, np.inf)).max()), 2 * question.accuracy
    message = f"The relative standard error of a mean time is at most {found:.2g}."
    remedy = " The interval allows for that. Raise max_paths."
    return Check("mean_time", found <= limit, found, limit, message + remedy * (found > limit))
