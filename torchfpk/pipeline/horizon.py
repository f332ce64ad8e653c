"""One run that answers for a problem's last snapshot, by the way that suits how far off it is.

A short horizon is simulated, with splitting. A long one follows from the rate in a short run, if
the system allows that and the tests pass. Otherwise it is simulated too: by plain paths where they
see the event, and only for as long as any path is undecided.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from torchfpk import limits
from torchfpk.errors import EscapeError
from torchfpk.expressions.algebra import Sum, add, call
from torchfpk.expressions.trees import is_timed
from torchfpk.paths.clock import Clock
from torchfpk.paths.rates import local_rates
from torchfpk.pipeline.plan import Plan, make_plan
from torchfpk.problem import Parameter, Problem
from torchfpk.rare.crossings import FLOOR, Crossings
from torchfpk.rare.hazard import Hazard, LateCrossings, continued, short_table
from torchfpk.rare.mixing import changes_with_time, outlasts, relaxation_time
from torchfpk.rare.replicas import Estimate
from torchfpk.rare.sampling import FINEST, Demand, Outcome, fits, sample
from torchfpk.rare.steps import nested_clock
from torchfpk.rare.table import PassageTable, tabulate
from torchfpk.runtime.device import choose_device
from torchfpk.runtime.modes import torch_modes
from torchfpk.settings import Settings

MOST_STEPS = 200_000  # of plain paths that are followed for as long as they last
_SHORT = 100.0  # time scales; no horizon within it is worth more thought
_RELAXATIONS = 6.0  # in a short run
_WORTH = 3.0  # short runs, below which the horizon itself is simulated
_DOUBLINGS = 4  # of a short run whose rate has not settled
_LONGEST_SHORT = 40_000  # steps
_TESTABLE = 0.15  # the loosest accuracy at which the tests of a rate have any power
_PERSISTENT = 0.3
_SEEN = 0.008  # a probability that the first plain paths show well enough
_MEAN_PATHS, _PLAIN_WORK = 2**14, 2**23  # for a mean time, unless they take over so many steps
_SPARE = 4.0  # times the time by which the first plain paths are all decided
# The reasons for which no rate is used, even in a run that is too long to simulate
_FORBIDDEN = "extrapolate is off"
_COMPETING = "two events compete"
_TIMED = "the system, or `of`, changes with time"


@dataclass(frozen=True, eq=False)
class Question:
    """Whether a quantity reaches some levels."""

    quantity: Sum
    levels: np.ndarray  # increasing and distinct
    accuracy: float
    max_paths: int
    parameters: Sequence[Parameter] = ()  # with respect to which derivatives are wanted
    unless: Sum | None = None  # a path ends once this has reached zero
    mean_time: bool = False
    extrapolate: bool = True


@dataclass(frozen=True, eq=False)
class Leg:
    """One run of the sampler, and all that follows from it."""

    plan: Plan
    outcome: Outcome[Crossings]
    table: PassageTable  # it may go on beyond the plan's last snapshot
    hazard: Hazard | None = None  # if that is by a rate
    method: str = ""  # what was done about a long horizon
    doubt: str = ""  # why the rate may not hold


def reach(problem: Problem, question: Question, settings: Settings) -> Leg:
    """A run whose table is as accurate as was asked at the last snapshot."""
    horizon, plan = problem.snapshots[-1], first_plan(problem, settings)
    reason = ""
    if is_long := horizon * plan.pilot.rate > _SHORT:
        found = by_rate(plan, question, horizon)
        if isinstance(found, Leg):
            return _continued(found, problem.snapshots) if found.hazard else found
        reason = found
    if not (is_long or question.unless):
        return run_leg(
            plan if plan.pilot.end == horizon else make_plan(problem, settings), question
        )

    decided, seen = _decision(plan, question, horizon)
    end = decided
    while (end := end * _SPARE) < horizon / 2:  # a rare outcome may take longer than the others
        leg = run_leg(shortened(problem, settings, end), question, not question.unless)
        half = leg.table.value[np.searchsorted(leg.table.times, leg.table.times[-1] / 2)]
        if (
            leg.outcome.interrupted
            or (half >= (1 - question.accuracy / 10) * leg.table.value[-1]).all()
        ):
            rest = np.zeros(len(question.levels))
            table = continued(leg.table, Hazard(*[rest] * 6), problem.snapshots)
            method = f"Every path is decided well before t = {end:.3g}, so the run ended there."
            return replace(leg, table=table, method=method)
    if reason and horizon / (settings.paths.dt or plan.dt) > 2 * MOST_STEPS:
        return _unverified(plan, problem, question, reason)
    plan = plan if plan.pilot.end == horizon else make_plan(problem, settings)
    leg = run_leg(plan, question, plain=(bool(reason) and seen) or None)
    return replace(leg, method=f"The whole run was simulated, since {reason}." * bool(reason))


def first_plan(problem: Problem, settings: Settings) -> Plan:
    """For the problem itself, or for its beginning if it is long. It shows the time scale."""
    system, horizon = problem.system, problem.snapshots[-1]
    with torch_modes():
        device = choose_device(settings.device, "pilot", 0)
        means = torch.tensor(system.initial.means.T[:, None], device=device)
        rates = local_rates(system, means.new_zeros(1, 1), list(means))
    rate = max(float(rates.max()), *(noise.rate for noise in system.noises))
    while True:  # the start may be much quicker than what follows
        plan = shortened(
            problem, settings, horizon if horizon * rate <= 4 * _SHORT else _SHORT / rate
        )
        if plan.pilot.end == horizon or plan.pilot.rate > rate / 2:
            return plan
        rate = plan.pilot.rate


def shortened(problem: Problem, settings: Settings, end: float) -> Plan:
    """The plan of a run that has another end."""
    snapshots = (*(time for time in problem.snapshots if time < end), end)
    return make_plan(replace(problem, snapshots=snapshots), settings)


def by_rate(plan: Plan, question: Question, horizon: float) -> Leg | str:
    """A short run whose rate holds until `horizon`, which may be infinite. Or else why not.

    There is no reason if the horizon is merely too near.
    """
    system, like = plan.problem.system, plan.like("paths", 0)
    if not question.extrapolate:
        return _FORBIDDEN
    if question.unless:
        return _COMPETING
    with plan.stage("setup"):
        if changes_with_time(system, like) or is_timed(question.quantity):
            return _TIMED
    dt, length = plan.settings.paths.dt or plan.dt, _SHORT / 4 / plan.pilot.rate
    longest = min(horizon / _WORTH, _LONGEST_SHORT * dt)
    while True:
        with plan.stage("setup"):
            top = float(question.levels[-1])
            relaxation = relaxation_time(system, question.quantity, top, length, dt, like)
        if relaxation < math.inf:
            break
        if (length := 4 * length) > 4 * longest or 1 / plan.pilot.rate >= plan.pilot.end:
            return "the paths below the level do not settle in a short run"
    length, reason, doublings = _RELAXATIONS * relaxation, "", 0
    while length <= longest and doublings <= _DOUBLINGS:
        far = horizon if horizon < math.inf else 100 * length
        if outlasts(system, length, far):
            length, reason = 2 * length, "the noise has a long memory"
            continue
        leg = _late_leg(shortened(plan.problem, plan.settings, length), question)
        target = leg.outcome.target
        assert isinstance(target, LateCrossings) and leg.hazard
        if horizon == math.inf:
            far = max(far, 3 / leg.hazard.value.clip(FLOOR).min())
        if leg.outcome.interrupted:
            return leg
        if not leg.hazard.steady:
            reason = "the rate of first passage does not settle in a short run"
        elif target.persistence(0.01 * length / far) > _PERSISTENT:
            reason = "some paths keep to a state, such as another well, for longer than a short run"
        elif not outlasts(system, length, far):
            return leg
        length, doublings = 2 * length, doublings + 1
    return reason


def run_leg(plan: Plan, question: Question, plain: bool | None = False, whole: bool = False) -> Leg:
    """With splitting or with `plain` paths. None is splitting if the paths fit in memory."""
    outcome = _sampled(plan, question, partial(Crossings, whole=whole), plain, _MEAN_PATHS * whole)
    return Leg(plan, outcome, tabulate(outcome))


def first_steps(plan: Plan) -> tuple[Clock, int]:
    """The first clock of rare paths, and the most by which its step may be divided."""
    given = plan.settings.paths.dt
    return nested_clock(plan.problem.snapshots, given or plan.dt), 1 if given else FINEST


def _late_leg(plan: Plan, question: Question) -> Leg:
    question = replace(question, accuracy=min(question.accuracy, _TESTABLE))
    outcome = _sampled(plan, question, partial(LateCrossings, whole=question.mean_time), False)
    assert isinstance(outcome.target, LateCrossings)
    return Leg(plan, outcome, short_table(outcome), outcome.target.hazard(outcome.estimate))  # type: ignore[arg-type]


def _continued(leg: Leg, snapshots: tuple[float, ...]) -> Leg:
    assert leg.hazard
    method = (
        f"The probabilities after t = {leg.table.times[-1]:.4g} follow from the rate until then."
    )
    return replace(leg, table=continued(leg.table, leg.hazard, snapshots), method=method)


def _unverified(plan: Plan, problem: Problem, question: Question, reason: str) -> Leg:
    """A run that is too long to simulate gets the rate all the same, if nothing changes in it."""
    if reason in (_FORBIDDEN, _COMPETING, _TIMED):
        steps = problem.snapshots[-1] / (plan.settings.paths.dt or plan.dt)
        remedy = (
            f"It must be simulated to its end, since {reason}. End it sooner, or raise paths.dt."
        )
        limits.require(steps, 2 * MOST_STEPS, "steps per path", remedy)
    leg = _late_leg(shortened(problem, plan.settings, 2 * _SHORT / plan.pilot.rate), question)
    assert leg.hazard
    unknown = replace(leg.hazard, lower=0 * leg.hazard.lower, upper=np.inf + leg.hazard.upper)
    return replace(_continued(replace(leg, hazard=unknown), problem.snapshots), doubt=reason)


def _sampled(
    plan: Plan,
    question: Question,
    kind: Callable[..., Crossings],
    plain: bool | None,
    fewest: int = 0,
) -> Outcome[Crossings]:
    problem, (clock, finest) = plan.problem, first_steps(plan)
    demand = Demand(question.accuracy, question.accuracy / 2, question.max_paths, finest)
    like = plan.like("paths", int(demand.chains))
    asked = problem.system, question.quantity, question.levels, problem.snapshots, like
    make = partial(kind, *asked, keep=bool(question.parameters), unless=question.unless)
    with plan.stage("paths"):
        if plain is None:
            plain = not fits(make(clock), like)
        demand = replace(demand, plain=plain, fewest=min(fewest, _PLAIN_WORK // clock.steps))
        outcome = sample(make, clock, demand, plan.settings.seed, like)
    _refuse_undefined(outcome.estimate, len(outcome.target.times) - 1, question)
    return outcome


def _decision(plan: Plan, question: Question, horizon: float) -> tuple[float, bool]:
    """From a few plain paths: by when each has reached the top level or met the condition.

    That is infinite if some have not. Also returns whether plain paths see the top level.
    """
    level, quantity = float(question.levels[-1]), question.quantity
    if question.unless:
        beyond = add([(quantity, 1.0), (Sum(level), -1.0)])
        level, quantity = 0.0, call("max", [beyond, question.unless])
    rough = Question(quantity, np.array([level]), 0.99, question.max_paths)
    dt, last = plan.settings.paths.dt or plan.dt, math.inf
    while True:
        table, end = run_leg(plan, rough, plain=True).table, plan.pilot.end
        if (chance := table.value[:, 0])[-1] == 1:
            first = float(table.times[max((chance == 1).argmax(), 1)])
            if first > end / 8 or chance[0] == 1:
                return first, True
            last, end = first, 2 * first
        elif last < math.inf or end >= horizon:
            return last, not question.unless and chance[-1] > _SEEN
        else:
            # At the rate so far, or at the most that no path would show.
            most, far = max(chance[-1], _SEEN / 4) / end, min(horizon, MOST_STEPS * dt)
            known = chance[-1] > _SEEN or most * horizon < _SEEN or horizon > 2 * far
            if (most * far < 1 and known) or (longer := min(4 * end, horizon)) > far:
                return math.inf, not question.unless and chance[-1] * horizon > _SEEN * end
            end = longer
        plan = shortened(plan.problem, plan.settings, end)


def _refuse_undefined(estimate: Estimate, row: int, question: Question) -> None:
    lost, reached = estimate.pooled[0] / estimate.chains, estimate.value[row]
    for index in np.flatnonzero(lost > np.maximum(question.accuracy / 4 * reached, FLOOR)):
        raise EscapeError(
            f"With a probability of {lost[index]:.2g} the equations, or the expression `of`, stop "
            f"being defined before the level {question.levels[index]:g} is reached, so its "
            "probability is not known. Keep the arguments of log, sqrt and fractional powers "
            "positive, as in sqrt(max(x, 0)), or ask for a level that comes before that."
        )
