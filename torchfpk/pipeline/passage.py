"""The probability of first passage by every snapshot, with its interval and its checks.

A run to the last snapshot also answers for the earlier ones, but one that comes much sooner has few
of its steps, and one that is much less probable has few of its paths. The latest such snapshot gets
a run of its own, and so on back to the first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from torchfpk.errors import EscapeError
from torchfpk.expressions.algebra import Sum
from torchfpk.paths.clock import Clock
from torchfpk.pipeline.passage_gradient import Gradient, passage_gradient
from torchfpk.pipeline.plan import Plan, make_plan
from torchfpk.problem import Parameter, Problem
from torchfpk.rare.crossings import FLOOR, Crossings
from torchfpk.rare.replicas import Estimate
from torchfpk.rare.sampling import FINEST, Demand, Outcome, sample
from torchfpk.rare.steps import nested_clock
from torchfpk.rare.table import PassageTable, tabulate
from torchfpk.runtime import monitor
from torchfpk.runtime.progress import Progress, silent
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.settings import NoEquation, Settings
from torchfpk.solution import Check, Status

_SOONEST = 1 / 8  # of a run's length: an earlier snapshot has too few of its steps
_LOOSER = 2.0  # times the error and the bias that are asked for, at an earlier snapshot
_ENOUGH = 0.9  # of the limit of work, after which no run is begun
_RUNS = 2**30  # the first of the seeds of later runs, beyond those of any batch
_UNSEEN = 1e-12  # an upper limit on a probability of 0, above which the search has failed


@dataclass(frozen=True, eq=False)
class Question:
    """Whether a quantity reaches some levels."""

    quantity: Sum
    levels: np.ndarray  # increasing and distinct
    accuracy: float
    max_paths: int
    parameters: Sequence[Parameter] = ()  # with respect to which derivatives are wanted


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
    gradient: Gradient | None = None


def run(
    problem: Problem, question: Question, settings: Settings, progress: Progress = silent
) -> Answer:
    """Of the settings, only the seed, device, dtype, backend and the paths' step are read."""
    settings, snapshots = replace(settings, solver=NoEquation()), problem.snapshots
    with monitor.watching(progress) as log:
        plan, gradient = make_plan(problem, settings), None
        first = outcome = sample_passage(plan, question)
        statistics = {"device": log.statistics["paths_device"], **log.statistics}
        table, paths, stopped = tabulate(first), first.paths, first.interrupted
        runs = [(plan, first)]
        while not stopped and paths < question.max_paths * _ENOUGH:
            if not (left := _unsettled(table, snapshots, outcome, question.accuracy)):
                break
            own = replace(settings, seed=derive_seed(settings.seed, Stream.RARE, _RUNS + len(runs)))
            try:
                plan = make_plan(replace(problem, snapshots=left), own)
                outcome = sample_passage(
                    plan, replace(question, max_paths=question.max_paths - paths)
                )
            except KeyboardInterrupt:
                stopped = True
                break
            table, stopped = table.after(tabulate(outcome)), outcome.interrupted
            paths, runs = paths + outcome.paths, [*runs, (plan, outcome)]
        if question.parameters and not stopped:
            try:
                gradient = passage_gradient(runs, table, question.levels, question.parameters)
            except KeyboardInterrupt:
                stopped = True
    statistics |= {
        "path_steps": first.target.clock.steps,
        "path_dt": first.target.clock.dt,
        "paths": paths,
        "replicas": first.estimate.replicas,
        "runs": len(runs),
    }
    cause = "the run was interrupted" if stopped else "the limit of work was reached"
    checks = _checks(table, snapshots, question, f"{cause} after {paths:,} paths")
    return Answer(
        table.times,
        table.value,
        table.lower,
        table.upper,
        table.error,
        "interrupted" if stopped else "complete",
        checks + (gradient.checks if gradient else ()),
        {key: log.seconds[key] for key in ("total", "sensitivities") if key in log.seconds},
        statistics,
        gradient,
    )


def sample_passage(plan: Plan, question: Question) -> Outcome[Crossings]:
    """One run, which is as accurate as was asked at the plan's last snapshot."""
    problem, (clock, finest) = plan.problem, first_steps(plan)
    demand = Demand(question.accuracy, question.accuracy / 2, question.max_paths, finest)
    like = plan.like("paths", int(demand.chains))
    make = partial(
        Crossings,
        problem.system,
        question.quantity,
        question.levels,
        problem.snapshots,
        like,
        keep=bool(question.parameters),
    )
    with plan.stage("paths"):
        outcome = sample(make, clock, demand, plan.settings.seed, like)
    _refuse_undefined(outcome.estimate, question)
    return outcome


def first_steps(plan: Plan) -> tuple[Clock, int]:
    """The first clock of rare paths, and the most by which its step may be divided."""
    given = plan.settings.paths.dt
    return nested_clock(plan.problem.snapshots, given or plan.dt), 1 if given else FINEST


def _unsettled(
    table: PassageTable, snapshots: tuple[float, ...], last: Outcome[Crossings], accuracy: float
) -> tuple[float, ...]:
    """The snapshots up to the latest that the last run has not answered for."""
    end = last.target.clock.end
    error, bias = _LOOSER * max(accuracy, last.error), _LOOSER * max(accuracy / 2, last.bias)
    # A level that is not reached by the end is not reached sooner.
    (open_levels,) = np.nonzero(table.value[np.searchsorted(table.times, end)] > FLOOR)
    for time in reversed([time for time in snapshots if time < end and len(open_levels)]):
        cells = np.searchsorted(table.times, time), open_levels
        known = (table.value[cells] > 0) & (table.error[cells] <= error)
        settled = time >= _SOONEST * end and (known & (table.bias[cells] <= bias)).all()
        if time > 0 and not settled:
            return tuple(each for each in snapshots if each <= time)
    return ()


def _refuse_undefined(estimate: Estimate, question: Question) -> None:
    lost, reached = estimate.pooled[0] / estimate.chains, estimate.value[-1]
    for index in np.flatnonzero(lost > np.maximum(question.accuracy / 4 * reached, FLOOR)):
        raise EscapeError(
            f"With a probability of {lost[index]:.2g} the equations, or the expression `of`, stop "
            f"being defined before the level {question.levels[index]:g} is reached, so its "
            "probability is not known. Keep the arguments of log, sqrt and fractional powers "
            "positive, as in sqrt(max(x, 0)), or ask for a level that comes before that."
        )


def _checks(
    table: PassageTable, snapshots: tuple[float, ...], question: Question, shortfall: str
) -> tuple[Check, ...]:
    """Each is of the worst snapshot and level."""
    rows = np.searchsorted(table.times, [time for time in snapshots if time > 0])
    value, accuracy = table.value[rows], question.accuracy
    allowed = np.where(rows == rows[-1], 1, _LOOSER)[:, None]

    def check(name: str, values: np.ndarray, limit: float, finding: str, remedy: str) -> Check:
        row, level = np.unravel_index((values / allowed).argmax(), values.shape)
        found, limit = float(values[row, level]), limit * float(allowed[row, 0])
        where = f"at t = {table.times[rows[row]]:g} and the level {question.levels[level]:.10g}"
        message = finding.format(found=found, where=where, dt=table.dt[rows[row]])
        return Check(
            name, found <= limit, found, limit, message + ("." if found <= limit else remedy)
        )

    pursued, unseen = value > FLOOR, (value == 0) * (table.upper[rows] - 2 * table.doubt[rows])
    return (
        check(
            "accuracy",
            table.error[rows] * (pursued & (value > table.doubt[rows])),
            accuracy,
            "The relative standard error is {found:.2g}, {where}",
            f", above accuracy={accuracy:g}: {shortfall}. The interval allows for that. Raise "
            "max_paths or accuracy.",
        ),
        check(
            "time_step",
            table.bias[rows] * pursued,
            accuracy / 2,
            "The time step of {dt:.3g} biases the probability by about {found:.0%}, {where}",
            ". The interval allows for that. Set a smaller paths.dt. If the bias hardly falls, as "
            "for a level at the edge of a state's range, ask about a level further inside.",
        ),
        check(
            "peaks",
            table.doubt[rows] / (value + table.doubt[rows] + FLOOR),
            accuracy / 2,
            "It is in doubt for {found:.0%} of the paths near it whether they reach it, {where}",
            ". The upper limit counts them. If `of` can only touch the level, as -cos(x) touches "
            "1, use one that crosses it, such as abs(x) and pi. If its terms nearly cancel, or the "
            "noise is very rough, make `of` a state of its own.",
        ),
        check(
            "search",
            unseen,
            _UNSEEN,
            "A probability of 0 may be as much as {found:.2g}, {where}",
            ". No path reached that level, and the search ended early. Use an `of` that rises on "
            "the way to the event, and is not flat before it; or raise max_paths.",
        ),
    )
