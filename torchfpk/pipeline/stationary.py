"""`stationary=`: a time by which the start is forgotten, and how far the law has then settled."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchfpk import limits
from torchfpk.accuracy.audit import WARNING_L1
from torchfpk.accuracy.settling import HALVINGS, Settling, measure_settling
from torchfpk.errors import EscapeError, InputError
from torchfpk.paths.clock import Clock
from torchfpk.pipeline.plan import Plan, make_plan
from torchfpk.problem import Problem
from torchfpk.runtime import monitor
from torchfpk.sampling import stationarity
from torchfpk.sampling.heating import heated_starts
from torchfpk.settings import NoEquation, ReferenceOptions, Settings
from torchfpk.solution import Check, Solution, with_check

_AIM = 0.004  # in L1; a Gaussian's variance is then within 0.8% of its limit
_LIMIT = 0.4  # of the error that the run may have, to which this one adds in quadrature
_FIRST = 16.0  # time scales
_RESOLUTION = 0.15  # rate * dt. The runs that are compared share the bias of so long a step
_MOST_STEPS, _MOST_DOUBLINGS = 2**15, 24
_FEWEST, _MOST = 2**11, 2**21  # paths
_PATHS = 12.0  # times 1 / limit^2, which show that limit even if no two paths end together
_MOVING = 0.05  # in L1: a law that changes so much in a doubling, and no less than before


@dataclass(frozen=True)
class Settled:
    """The time to solve for, and what is known of the law then."""

    time: float
    horizon: float  # up to which the paths were followed
    check: Check  # its value is the L1 distance from the stationary law


def settle(problem: Problem, settings: Settings) -> Settled:
    """Double the time until the law has settled. Raises InputError if it shows no sign of that."""
    stationarity.refuse_by_equations(problem)
    limit = _LIMIT * (settings.tolerance or WARNING_L1)
    aim, plan = min(_AIM, limit / 2), _first_plan(problem, settings)
    for doubling in range(1, _MOST_DOUBLINGS + 1):
        with plan.stage("settling"):
            found, steps = _measure(plan, aim, limit)
        monitor.report("settling", min(steps / _MOST_STEPS, 1.0))
        # The model's last snapshot is how a user lets the search go further.
        longest = steps >= _MOST_STEPS and found.time >= problem.snapshots[-1]
        if not _unsettled(found, aim) or longest or doubling == _MOST_DOUBLINGS:
            break
        plan = _plan(problem, settings, 2 * found.time)
    monitor.report("settling", 1.0)
    _refuse_moving(problem, found)
    time, error = _soonest(found, aim if found.heated.low <= limit else limit)
    # A tail or a derivative may hang on a well that the bulk of the law never notices.
    if (settings.tail or settings.sensitivities) and found.heated.low <= limit:
        time, error = found.time, found.remaining
    return Settled(time, found.time, _check(found, time, error, limit))


def once_settled(
    problem: Problem, settings: Settings, settled: Settled
) -> tuple[Problem, Settings]:
    """What is then to be solved. Its tolerance is what the settling has left of the user's."""
    if settings.tolerance and settled.check.passed:
        left = math.sqrt(settings.tolerance**2 - settled.check.value**2)
        unit = 10.0 ** (math.floor(math.log10(left)) - 2)
        settings = replace(settings, tolerance=round(left // unit * unit, 15))
    return replace(problem, snapshots=(settled.time,)), settings


def with_settling(solution: Solution, settled: Settled, settings: Settings) -> Solution:
    """Its errors are then those against the stationary law."""
    error, stated = settled.check.value, dict(solution.estimated_errors)
    if "l1" in stated:
        stated["l1"] = [min(math.hypot(each, error), 2.0) for each in stated["l1"]]
    if "tail_depth" in stated and not (settings.tail and settled.check.passed):
        stated["tail_depth"] = [max(each, min(error, 1.0)) for each in stated["tail_depth"]]
    statistics = {
        "stationary_time": settled.time,
        "stationary_horizon": settled.horizon,
        "stationary_error": error,
    }
    solution = replace(
        solution, estimated_errors=stated, statistics=solution.statistics | statistics
    )
    return with_check(solution, settled.check)


def _plan(problem: Problem, settings: Settings, time: float) -> Plan:
    plain = replace(settings, solver=NoEquation(), reference=ReferenceOptions())
    try:
        with monitor.timed("settling"):
            return make_plan(replace(problem, snapshots=(time,)), plain)
    except EscapeError as error:
        raise EscapeError(f"The system has no stationary law. {error}") from None


def _first_plan(problem: Problem, settings: Settings) -> Plan:
    """For a few time scales. A run that is shorter than one shows only its own length."""
    plan = _plan(problem, settings, problem.snapshots[-1])
    for _ in range(_MOST_DOUBLINGS // 4):
        with plan.stage("settling"):
            stationarity.refuse_forced_callable(problem.system, plan.pilot)
        plan = _plan(problem, settings, float(f"{_FIRST / _rate(plan):.1g}"))
        if plan.pilot.end * _rate(plan) > _FIRST / 4:
            break
    return plan


def _rate(plan: Plan) -> float:
    """An angle that nothing holds has a time scale all the same: that of spreading round."""
    pilot, circles = plan.pilot, plan.problem.system.circles.items()
    spreads = (
        float(pilot.states[k][-1].std()) * 2 * math.pi / (high - low) for k, (low, high) in circles
    )
    return max([pilot.rate, *(spread**2 / 2 / pilot.end for spread in spreads)])


def _measure(plan: Plan, aim: float, limit: float) -> tuple[Settling, int]:
    """With more paths until they show the law to be unsettled, or settled. And their steps."""
    problem, pilot, system = plan.problem, plan.pilot, plan.problem.system
    stationarity.refuse_forced_callable(system, pilot)
    dt = min(pilot.step(_RESOLUTION), plan.settings.paths.dt or math.inf)
    steps = math.ceil(pilot.end / dt / 2**HALVINGS) * 2**HALVINGS
    clock, heated = Clock(pilot.end, steps, steps), heated_starts(system, pilot, dt)
    affordable = limits.TOLERANCE_WORK / 100 / steps / len(system.names)
    samples, most = _FEWEST, int(min(_PATHS / limit**2, _MOST, affordable))
    while True:
        like = plan.like("settling", samples)
        found = measure_settling(problem, clock, heated.to(like), samples, like)
        if found.escaped:
            raise EscapeError(
                f"The system has no stationary law: a share of {found.escaped:.2g} of the paths "
                f"has escaped to infinity by t = {found.time:g}. If it should not, check the signs "
                f"in its drift. {stationarity.INSTEAD}"
            )
        stationarity.refuse_point(
            _names(problem), found.ends[0], found.time, torch.finfo(plan.dtype).eps
        )
        shown = found.remaining <= aim and found.heated.high <= limit
        if shown or _unsettled(found, aim) or samples >= most:
            return found, steps
        samples = most if 8 * samples > most else 4 * samples


def _unsettled(found: Settling, aim: float) -> bool:
    return found.heated.low > aim or (found.earlier[0].low > 0 and found.remaining > aim)


def _names(problem: Problem) -> list[str]:
    shown = sorted({label for view in problem.views for label in view.observed})
    return [problem.system.labels[label] for label in shown]


def _further(found: Settling) -> str:
    return f"set model.snapshots=[{8 * found.time:.0f}], and the search goes on to that time"


def _refuse_moving(problem: Problem, found: Settling) -> None:
    last, both = found.earlier[:2]
    if last.low > _MOVING and last.high > 0.4 * both.high:
        change = stationarity.what_changes(_names(problem), found.ends)
        raise InputError(
            "The system has no stationary law, or is far from it: "
            f"from t = {found.time / 2:g} to {found.time:g}, "
            f"{change}. If it does settle, but later, {_further(found)}. {stationarity.INSTEAD}"
        )


def _soonest(found: Settling, aim: float) -> tuple[float, float]:
    """The first time from which the law stays within `aim`, or else the last; and its error."""
    errors = found.remaining + np.maximum.accumulate([0, *(gap.high for gap in found.earlier)])
    halvings = max(int((errors <= aim).sum()) - 1, 0)
    return found.time / 2**halvings, float(errors[halvings])


def _check(found: Settling, time: float, error: float, limit: float) -> Check:
    if found.heated_escaped:
        message = (
            f"The system has no stationary law: from states that a stronger noise reaches, paths "
            f"escape to infinity, so in the end all will. This is the law at t = {time:g}, which "
            "holds until they do. For the time that takes, use first_passage."
        )
        return Check("stationary", False, max(error, found.heated.low), limit, message)
    if found.heated.low > limit:
        error = max(error, found.heated.high)
        message = (
            f"The law has not settled: at t = {found.time:g} it still depends on the start, by "
            f"{error:.2g} in L1, as when a well is seldom left. This is the law at t = {time:g} "
            "from the model's start, and the weights of its wells may be far from the stationary "
            f"ones. To wait longer, {_further(found)}."
        )
    elif error <= limit:
        message = (
            f"At t = {time:g} the law is within about {error:.1g} in L1 of the stationary one, by "
            f"paths from several starts that were followed to t = {found.time:g}."
        )
    elif found.earlier[0].low:
        message = (
            f"The law has not settled: at t = {time:g} it may still be {error:.2g} in L1 from the "
            f"stationary one, which it nears slowly. To wait longer, {_further(found)}."
        )
    else:
        message = (
            f"The law is shown to have settled only to {error:.2g} in L1 by t = {time:g}: more "
            "paths would be beyond the limit of work. Raise tolerance."
        )
    return Check("stationary", error <= limit, error, limit, message)
