"""The probability of first passage, with its interval and its checks."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit, logit, stdtrit

from torchfpk.errors import EscapeError
from torchfpk.expressions.algebra import Sum
from torchfpk.paths.clock import Clock
from torchfpk.pipeline.plan import Plan, make_plan
from torchfpk.problem import Problem
from torchfpk.rare.crossings import FLOOR, Crossings
from torchfpk.rare.replicas import UNSEEN, Estimate
from torchfpk.rare.sampling import FINEST, Demand, Outcome, sample
from torchfpk.rare.steps import paired_clock
from torchfpk.runtime import monitor
from torchfpk.runtime.progress import Progress, silent
from torchfpk.settings import NoEquation, Settings
from torchfpk.solution import Check, Status

_ROUNDING = 1e-12  # of a sum of weights


@dataclass(frozen=True, eq=False)
class Question:
    """Whether a quantity reaches some levels."""

    quantity: Sum
    levels: np.ndarray  # increasing and distinct
    accuracy: float
    max_paths: int


@dataclass(frozen=True, eq=False)
class Answer:
    """The arrays are (times, levels)."""

    times: np.ndarray  # includes 0 and the snapshots
    probability: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    error: np.ndarray  # relative standard error
    status: Status
    checks: tuple[Check, ...]
    seconds: dict[str, float]
    statistics: dict[str, float | int | str]


def run(
    problem: Problem, question: Question, settings: Settings, progress: Progress = silent
) -> Answer:
    """Of the settings, only the seed, device, dtype, backend and the paths' step are read."""
    system, accuracy = problem.system, question.accuracy
    with monitor.watching(progress) as log:
        plan = make_plan(problem, replace(settings, solver=NoEquation()))
        clock, finest = first_steps(plan)
        demand = Demand(accuracy, accuracy / 2, question.max_paths, finest)
        like = plan.like("paths", int(demand.chains))
        make = partial(
            Crossings, system, question.quantity, question.levels, problem.snapshots, like
        )
        with plan.stage("paths"):
            outcome = sample(make, clock, demand, settings.seed, like)
    estimate, clock = outcome.estimate, outcome.target.clock
    _refuse_undefined(estimate, question)
    statistics: dict[str, float | int | str] = {
        "device": str(like.device),
        **log.statistics,
        "path_steps": clock.steps,
        "path_dt": clock.dt,
        "paths": outcome.paths,
        "replicas": estimate.replicas,
    }
    certain = not system.initial.covariances.any()
    return Answer(
        outcome.target.times,
        *_interval(estimate, certain),
        estimate.error,
        "interrupted" if outcome.interrupted else "complete",
        _checks(outcome, demand),
        {"total": log.seconds["total"]},
        statistics,
    )


def first_steps(plan: Plan) -> tuple[Clock, int]:
    """The first clock of rare paths, and the most by which its step may be divided."""
    given = plan.settings.paths.dt
    return paired_clock(plan.problem.snapshots, given or plan.dt), 1 if given else FINEST


def _interval(estimate: Estimate, certain_start: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The probability and its 95% limits: Student's in the log odds, plus the step's bias."""
    value = np.where(estimate.value > 1 - _ROUNDING, 1.0, estimate.value)
    inner = (value > 0) & (value < 1)
    reach = stdtrit(estimate.freedom, 0.975) * estimate.error + estimate.bias
    safe = np.where(inner, value, 0.5)
    lower, upper = (expit(logit(safe) + sign * reach / (1 - safe)) for sign in (-1, 1))
    lower = np.where(inner, lower, value * (1 - UNSEEN / estimate.chains))
    upper = np.where(inner, upper, 1.0)
    upper[-1] = np.where(value[-1] > 0, upper[-1], estimate.unseen).clip(FLOOR)
    # Nor is it more probable than it is at a later time, or at a lower level.
    bound = np.minimum.accumulate(np.minimum.accumulate(upper[::-1], axis=0)[::-1], axis=1)
    upper = np.where(value > 0, upper, bound)
    if certain_start:
        lower[:, value[0] == 1] = 1
    return value, lower, upper


def _refuse_undefined(estimate: Estimate, question: Question) -> None:
    lost, reached = estimate.pooled[0] / estimate.chains, estimate.value[-1]
    for index in np.flatnonzero(lost > np.maximum(question.accuracy / 4 * reached, FLOOR)):
        raise EscapeError(
            f"With a probability of {lost[index]:.2g} the equations, or the expression `of`, stop "
            f"being defined before the level {question.levels[index]:g} is reached, so its "
            "probability is not known. Keep the arguments of log, sqrt and fractional powers "
            "positive, as in sqrt(max(x, 0)), or ask for a level that comes before that."
        )


def _checks(outcome: Outcome[Crossings], demand: Demand) -> tuple[Check, ...]:
    accurate, unbiased = outcome.error <= demand.error, outcome.bias <= demand.bias
    error = f"The relative standard error at the last snapshot is {outcome.error:.2g}"
    cause = "the run was interrupted" if outcome.interrupted else "the limit of work was reached"
    shortfall = (
        f", above accuracy={demand.error:g}: {cause} after {outcome.paths:,} paths. The interval "
        "allows for that. Raise max_paths or accuracy."
    )
    bias = (
        f"The time step of {outcome.target.clock.dt:.3g} biases the probability by about "
        f"{outcome.bias:.0%}"
    )
    remedy = ". The interval allows for that. Set a smaller paths.dt."
    return (
        Check(
            "accuracy",
            accurate,
            outcome.error,
            demand.error,
            error + ("." if accurate else shortfall),
        ),
        Check(
            "time_step", unbiased, outcome.bias, demand.bias, bias + ("." if unbiased else remedy)
        ),
    )
