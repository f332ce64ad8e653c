"""The probability of first passage by every snapshot, with its interval and its checks.

A run to the last snapshot also answers for the earlier ones, but one that comes much sooner has few
of its steps, and one that is much less probable has few of its paths. The latest such snapshot gets
a run of its own, and so on back to the first.
"""

from dataclasses import dataclass, replace

import numpy as np

from torchfpk.accuracy.hidden import hidden_check
from torchfpk.pipeline.horizon import Leg, Question, reach
from torchfpk.pipeline.mean_time import MeanTime, mean_time
from torchfpk.pipeline.passage_gradient import Gradient, passage_gradient
from torchfpk.problem import Problem
from torchfpk.rare.crossings import FLOOR, Crossings
from torchfpk.rare.sampling import Outcome
from torchfpk.rare.table import PassageTable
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
    mean_time: MeanTime | None = None


def run(
    problem: Problem, question: Question, settings: Settings, progress: Progress = silent
) -> Answer:
    """Of the settings, only the seed, device, dtype, backend and the paths' step are read."""
    settings, snapshots = replace(settings, solver=NoEquation()), problem.snapshots
    curve, gradient, mean = replace(question, mean_time=False), None, None
    with monitor.watching(progress) as log:
        legs = [first := reach(problem, curve, settings)]
        statistics = {"device": log.statistics["paths_device"], **log.statistics}
        table, paths, stopped = first.table, first.outcome.paths, first.outcome.interrupted
        try:
            while not stopped and paths < question.max_paths * _ENOUGH:
                if not (left := _unsettled(table, snapshots, legs[-1].outcome, question.accuracy)):
                    break
                own = replace(
                    settings, seed=derive_seed(settings.seed, Stream.RARE, _RUNS + len(legs))
                )
                rest = replace(curve, max_paths=question.max_paths - paths)
                legs.append(leg := reach(replace(problem, snapshots=left), rest, own))
                table, stopped = table.after(leg.table), leg.outcome.interrupted
                paths += leg.outcome.paths
            if question.parameters and not stopped:
                gradient = passage_gradient(legs, table, snapshots, question)
            if question.mean_time and not stopped:
                mean = mean_time(problem, question, settings)
        except KeyboardInterrupt:
            stopped = True
    statistics |= {
        "path_steps": first.outcome.target.clock.steps,
        "path_dt": first.outcome.target.clock.dt,
        "paths": paths + (mean.paths if mean else 0),
        "replicas": first.outcome.estimate.replicas,
        "runs": len(legs),
    }
    if method := f"{first.method} {mean.method if mean else ''}".strip():
        statistics |= {"method": method, "simulated_until": first.plan.problem.snapshots[-1]}
    cause = "the run was interrupted" if stopped else "the limit of work was reached"
    checks = _checks(table, snapshots, question, f"{cause} after {paths:,} paths")
    checks += (
        _horizon_check(first) + hidden_check(problem.system) + (gradient.checks if gradient else ())
    )
    return Answer(
        table.times,
        table.value,
        table.lower,
        table.upper,
        table.error,
        "interrupted" if stopped else "complete",
        checks + ((mean.check,) if mean else ()),
        {key: log.seconds[key] for key in ("total", "sensitivities") if key in log.seconds},
        statistics,
        gradient,
        mean,
    )


def _horizon_check(leg: Leg) -> tuple[Check, ...]:
    if not leg.doubt:
        return ()
    message = (
        f"The run is too long to simulate, and its rate may not hold, since {leg.doubt}. So the "
        f"probabilities after t = {leg.plan.problem.snapshots[-1]:.4g} are a rough guide, and "
        "their interval says little. End the run sooner, or raise paths.dt."
    )
    return (Check("horizon", False, 1.0, 0.0, message),)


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
            "noise is very rough, make `of` a state of its own."
            + " If `unless` may hold within the same step, set a smaller paths.dt."
            * bool(question.unless),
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
