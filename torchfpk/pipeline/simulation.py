"""Independent paths, kept whole: the plan for them, their tensors and their checks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.accuracy.hidden import hidden_check
from torchfpk.errors import InputError, first_sentence
from torchfpk.paths.clock import landing_clock, landings
from torchfpk.paths.knots import Knots, clock_for, place_knots
from torchfpk.pipeline.gradients import Tracked, attach, gradient_checks, plan_replay
from torchfpk.pipeline.plan import Plan, make_plan, with_settled_step
from torchfpk.problem import Problem, System, View
from torchfpk.runtime import memory, monitor
from torchfpk.runtime.device import DTYPES, choose_device
from torchfpk.runtime.progress import Progress, silent
from torchfpk.sampling.pilot import STIFF
from torchfpk.sampling.recording import VECTOR, KnotDraws, Recorder
from torchfpk.settings import NoEquation, Settings
from torchfpk.solution import Check

_STEP_ERROR = 0.01  # in L1, of each state's density
_TRIAL_WORK = 2e7  # updates of a state, by the paths that measure it
_TRIAL_PATHS = 2**10, 2**14  # the fewest and the most
_EARLY_STEPS = 128  # on which an early time rests, at most
_WORKING_BYTES = 2**26, 2**30  # for a chunk of paths, on a CPU and on a GPU
_WORKING_SHARE = 1 / 8  # of what is returned, if that is more
_MODE_VALUES = 160  # per state and noise: the tangent's modes, and their temporaries


@dataclass(frozen=True, eq=False)
class Order:
    """What is wanted of the paths."""

    samples: int
    times: np.ndarray | None  # in any order. None: 0, the snapshots and the steps between them
    tangents: bool
    tracked: Tracked = ()


@dataclass(frozen=True, eq=False)
class Simulation:
    """The paths, in the layout of `torchfpk.Paths`."""

    times: np.ndarray
    states: Tensor
    noise: Tensor
    tangents: Tensor | None
    lost: Tensor
    checks: tuple[Check, ...]
    seconds: dict[str, float]
    statistics: dict[str, float | int | str]


def run(
    problem: Problem, order: Order, settings: Settings, progress: Progress = silent
) -> Simulation:
    """Of the settings, only the seed, device, dtype, backend and the paths' step are read.

    Where autograd is on, the paths carry the gradient of each tensor in the model that has one.
    """
    system, traced, replay = problem.system, torch.is_grad_enabled(), None
    with monitor.watching(progress) as log:
        device = choose_device(settings.device, "paths", order.samples * len(system.names))
        least = len(problem.snapshots if order.times is None else order.times)
        _require_room(system, order, least, 0, DTYPES[settings.dtype], device)
        plan = plan_paths(problem, order, settings)
        times, knots = choose_knots(plan, order)
        like = plan.like("paths", order.samples)
        with plan.stage("paths"):
            states, noise, tangents = sample_paths(plan, order, knots, like)
            last = states[int(times.argmax())]  # what is lost stays lost
            lost = ~reduce(and_, (state.isfinite() for state in last.unbind(1)))
            checks = (
                *_step_check(plan),
                *hidden_check(system),
                *_loss_checks(last, lost, float(times.max())),
            )
            if traced and (replay := plan_replay(plan, knots, order.samples, like, order.tracked)):
                checks += gradient_checks(replay)
    if replay:
        states, noise, *rest = attach(
            replay, *(t for t in (states, noise, tangents) if t is not None)
        )
        tangents = rest[0] if rest else None
    statistics = {
        "device": str(like.device),
        **log.statistics,
        "paths": order.samples,
        "path_steps": knots.clock.steps,
        "path_dt": knots.clock.dt,
        "splits": knots.spans - knots.clock.steps,
    }
    seconds = {stage: spent for stage, spent in log.seconds.items() if spent}
    return Simulation(times, states, noise, tangents, lost, checks, seconds, statistics)


def plan_paths(problem: Problem, order: Order, settings: Settings) -> Plan:
    """Its step depends on the model and the times, and not on the seed or the number of paths."""
    system, snapshots = problem.system, problem.snapshots
    if order.times is not None and order.times.any():
        later = np.unique(order.times[order.times > 0])
        chosen = np.linspace(0, len(later) - 1, min(len(later), limits.SNAPSHOTS)).round()
        snapshots = tuple(later[chosen.astype(int)].tolist())
    views = tuple(View((state,)) for state in range(system.size))
    fixed = replace(settings, solver=NoEquation(), seed=0)
    plan = make_plan(Problem(system, views, snapshots), fixed, losses=True)
    if order.tangents and plan.pilot.no_tangent:
        cause = first_sentence(plan.pilot.no_tangent)
        raise InputError(
            f"The paths of this model have no tangent. {cause}. Leave out tangents, or write a "
            "smooth form, such as tanh(v/0.01) for sign(v)."
        )
    if settings.paths.dt:
        plan = replace(plan, dt=settings.paths.dt)
    else:
        with monitor.timed("setup"):
            plan = with_settled_step(plan, _step_target(plan), _trial_paths(plan))
    return replace(plan, settings=replace(fixed, seed=settings.seed))


def choose_knots(
    plan: Plan, order: Order, exact: Sequence[float] | None = None
) -> tuple[np.ndarray, Knots]:
    """The times to record, and where the noise is drawn for them. `exact` is `place_knots`'s."""
    snapshots, times = plan.problem.snapshots, order.times
    fewest = min(plan.fewest_steps(plan.dt), _EARLY_STEPS)
    dt = min(plan.dt, snapshots[-1] / fewest)
    remedy = "Raise paths.dt." if plan.settings.paths.dt else STIFF
    limits.require(snapshots[-1] / dt, limits.PATH_STEPS, "steps per path", remedy)
    if times is None:
        clock = landing_clock(snapshots, dt)
        steps = np.delete(clock.record_times, list(landings(clock, snapshots)))
        times = np.unique(np.r_[0.0, steps, snapshots])
    else:
        clock = clock_for(np.r_[times, snapshots[-1]], dt)
    knots = place_knots(clock, times, fewest, exact)
    limits.require(knots.spans, limits.PATH_STEPS, "steps per path", "Ask for fewer times.")
    return times, knots


def sample_paths(
    plan: Plan, order: Order, knots: Knots, like: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The states, the noise and the tangents, which are filled a chunk of paths at a time."""
    system, samples, times = plan.problem.system, order.samples, len(knots.rows)
    size, noises = system.size, len(system.noises)
    remedy = "Lower samples, or end the run sooner."
    limits.require(samples * knots.spans * size, limits.PATH_WORK, "updates of a state", remedy)
    chunk = _require_room(system, order, times, knots.spans, like.dtype, like.device)
    draws = KnotDraws(system, knots, plan.settings.seed, like)
    recorder = Recorder(system, knots, like, order.tangents, samples)
    states, noise = (like.new_empty(times, samples, width) for width in (size, noises))
    tangents = like.new_empty(times, samples, size, noises) if order.tangents else None
    for first in range(0, samples, chunk):
        count = min(chunk, samples - first)
        drawn = draws(range(first, first + count + -count % VECTOR))
        found = recorder(*(each[..., :count] for each in drawn))
        for whole, part in zip((states, noise, tangents), found, strict=True):
            if whole is not None and part is not None:
                # Column by column, since torch copies slowly along a short last axis.
                columns = whole[:, first : first + count].flatten(2).unbind(2)
                for column, values in zip(columns, part.flatten(1, -2).unbind(1), strict=True):
                    column.copy_(values)
        del drawn, found, part, values
        monitor.report("paths", (first + count) / samples)
    return states, noise, tangents


def _require_room(
    system: System, order: Order, times: int, spans: int, dtype: torch.dtype, device: torch.device
) -> int:
    """Refuse what would not fit. Returns the paths in a chunk."""
    size, noises = len(system.names), len(system.noises)
    kept = times * (system.size + noises + order.tangents * system.size * noises)
    working = (2 * noises + 2) * spans + 2 * kept
    if order.tangents:
        records = min(3 * times, spans + 1)
        working += size * (records * (3 + 2 * noises) + _MODE_VALUES * noises)
    returned, working = order.samples * kept * dtype.itemsize, working * dtype.itemsize
    room = max(_WORKING_BYTES[device.type == "cuda"], _WORKING_SHARE * returned)
    chunk = VECTOR * min(max(1, int(room / working / VECTOR)), -(-order.samples // VECTOR))
    needed, free = returned + chunk * working, memory.free_bytes(device)
    if needed > free:
        place = "the GPU" if device.type == "cuda" else "this job"
        others = ["leave out tangents"] * order.tangents + ["use device=cpu"] * (place == "the GPU")
        remedy = ", or ".join(["Lower samples", "ask for fewer times", *others])
        raise InputError(
            f"{order.samples:,} paths at {times:,} times need {'' if spans else 'at least '}"
            f"{needed / 1e9:,.2f} GB of memory, and {place} has {free / 1e9:,.2f} GB free. "
            f"{remedy}. Runs with different seeds are independent, so the paths can come in parts."
        )
    return chunk


def _trial_paths(plan: Plan) -> int:
    work = plan.pilot.end / plan.pilot.step() * len(plan.problem.system.names)
    return int(np.clip(_TRIAL_WORK / work, *_TRIAL_PATHS))


def _step_target(plan: Plan) -> float:
    """A long run has few trial paths, which cannot tell so small an error."""
    return _STEP_ERROR * math.sqrt(_TRIAL_PATHS[1] / _trial_paths(plan))


def _step_check(plan: Plan) -> tuple[Check, ...]:
    if (error := plan.step_error) is None:
        return ()
    limit = 3 * _step_target(plan)
    message = f"The time step of {plan.dt:.3g} changes a state's density by {error:.2g} in L1."
    remedy = " Set a smaller paths.dt." * (error > limit)
    return (Check("time_step", error <= limit, error, limit, message + remedy),)


def _loss_checks(last: Tensor, lost: Tensor, end: float) -> tuple[Check, ...]:
    escaped = int(last[lost].isinf().any(1).sum())
    undefined = int(lost.sum()) - escaped

    def check(name: str, count: int, finding: str, remedy: str) -> Check:
        message = f"{count:,} of {len(last):,} paths {finding} by t = {end:g}."
        return Check(name, not count, count, 0, message + remedy * bool(count))

    return (
        check(
            "escapes",
            escaped,
            "escape to infinity",
            " They are infinite from then on, and `lost` marks them. If the system is only very "
            "stiff, set a smaller paths.dt; if its units are extreme, dtype=float64.",
        ),
        check(
            "domain",
            undefined,
            "leave the domain of the equations",
            " They are NaN from then on, and `lost` marks them. Say what holds beyond the edge, "
            "as with sqrt(max(x, 0)).",
        ),
    )
