"""More replicas, and shorter steps, until some probabilities are as accurate as was asked."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.errors import InputError
from torchfpk.paths.clock import Clock
from torchfpk.problem import System
from torchfpk.rare.inputs import VECTOR, Inputs, width
from torchfpk.rare.replicas import Estimate, Sums, Totals
from torchfpk.rare.splitting import STATES, ReactionCoordinates, Stratum, split, unsplit
from torchfpk.runtime import distributed, monitor, threads
from torchfpk.sampling.draws import Stream, derive_seed

REPLICAS = 16  # at the least
FINEST = 16  # the most by which the step is divided
_HOPELESS = 4  # times that, beyond which no finer step is tried
_CPU_BYTES, _CPU_PATHS = 2**29, 2**12  # of a batch
_FEWEST_PATHS = 64
_REPLICA_VARIANCE = 0.25  # relative; above it a replica's law is too skewed for Student's interval
_FIRST = 42  # chains, times the squared error: with these a probability of 1e-6 seldom needs more
_STAGES = 9  # that lead down to that probability
_GROWTH = 16  # of the work from one round to the next


class Guide(Protocol):
    """The reaction coordinates that lead the paths of a system, on one clock."""

    system: System
    clock: Clock
    coordinates: ReactionCoordinates
    chains: int  # that a replica needs at the least
    values: int  # that are held per path, beside its input


class Events(Guide, Protocol):
    """Some events to which they lead."""

    order: float  # of their bias in the step

    def empty(self, replicas: int) -> Sums:
        """Zeros."""

    def add(self, tally: Sums, source: Inputs, stratum: Stratum) -> None:
        """Add a stratum's weights to the events that its paths are in."""

    def aim(self, estimate: Estimate) -> np.ndarray:
        """Which events are to be accurate. The paths need go no further than these from now on."""


T = TypeVar("T", bound=Events)


@dataclass(frozen=True)
class Demand:
    """What is asked of a run."""

    error: float  # relative standard error
    bias: float  # relative, from the time step
    paths: float  # that may be integrated
    finest: int = FINEST
    plain: bool = False  # whether the paths are independent, with no splitting
    fewest: int = 0  # such paths

    @property
    def chains(self) -> float:
        """Those of a first round, if there is room for them."""
        return min(_FIRST / self.error**2, self.paths / (_STAGES * STATES))


@dataclass(frozen=True, eq=False)
class Outcome(Generic[T]):
    """What a run reached."""

    target: T  # on the last clock
    estimate: Estimate
    error: float  # the worst among the wanted events
    bias: float  # the same, and beyond its own noise
    paths: int  # integrated, on every clock
    interrupted: bool
    kept: Sequence[tuple[int, list[Stratum]]] = ()  # as in `Totals`, of this rank


def batch_paths(target: Guide, like: Tensor, plain: bool = False) -> int:
    """The most chains that fit in memory at once."""
    room = _CPU_BYTES
    if like.device.type == "cuda":
        room = torch.cuda.get_device_properties(like.device).total_memory // 4
    each = (2 if plain else STATES + 2) * width(target.system, target.clock) + target.values
    return room // (each * like.element_size())


def fits(target: Guide, like: Tensor, plain: bool = False) -> bool:
    """Whether enough paths fit in memory at once."""
    return batch_paths(target, like, plain) >= (VECTOR if plain else _FEWEST_PATHS)


def require_room(target: Guide, like: Tensor, plain: bool = False) -> None:
    """Refuse paths so long that too few of them fit in memory."""
    if not fits(target, like, plain):
        raise InputError(
            f"Paths of {target.clock.steps:,} steps with {len(target.system.noises)} noise(s) are "
            "too long for the memory allowed. Raise paths.dt, or end the run sooner."
        )


def sample(
    make: Callable[[Clock], T], clock: Clock, demand: Demand, seed: int, like: Tensor
) -> Outcome[T]:
    """Ctrl-C gives the outcome so far, and is raised only if there is none yet."""
    target, factor, spent = make(clock), 1, 0
    require_room(target, like, plain := demand.plain)
    totals, outcome, begun = Totals(target.empty(0)), None, 0
    # A small batch spends its time on calls, so a demanding run has none, in any round. And a first
    # round that barely sufficed would end just those runs that happen to underrate their error.
    ample = demand.fewest if plain else min(demand.chains, _CPU_PATHS)
    first = max(REPLICAS * target.chains, int(ample))
    least = max(REPLICAS * target.chains, first // 2)
    chains, paths = first // REPLICAS, first
    while True:
        interrupted = False
        batches = _batches(target, like, chains, paths, plain)
        try:
            for wave in _waves(target, like, batches, plain):
                seeds = [derive_seed(seed, Stream.RARE, begun + index) for index in wave]
                _run(target, totals, seeds, batches[0], like, plain)
                done = outcome.estimate.chains if outcome and outcome.target is target else 0
                monitor.report(
                    "rare paths", (done + paths * wave.stop / len(batches)) / (done + paths)
                )
        except KeyboardInterrupt:
            interrupted = True
        begun += len(batches)
        interrupted = not distributed.everywhere(not interrupted)
        estimate, work = totals.read(target.order)
        if estimate is None:
            if outcome is None:
                raise KeyboardInterrupt
            return replace(outcome, paths=spent, interrupted=True)
        wanted = target.aim(estimate)
        error, bias = (
            float(a[wanted].max(initial=0)) for a in (estimate.error, estimate.sure_bias)
        )
        outcome = Outcome(target, estimate, error, bias, spent + work, interrupted, totals.kept)
        steps = target.clock.steps * len(target.system.names)
        left = (
            (min(demand.paths, limits.PATH_WORK / steps) - outcome.paths) * estimate.chains / work
        )
        if interrupted or left < REPLICAS * target.chains / 4:
            return outcome

        more = _refinement(estimate, wanted, demand, factor)
        if more > 1 and left >= REPLICAS * target.chains:
            finer = make(target.clock.finer(more))
            if fits(finer, like, plain):
                target, factor, spent = finer, factor * more, outcome.paths
                totals, chains, paths = Totals(target.empty(0)), first // REPLICAS, first
                continue
        if error <= demand.error:
            return outcome
        # A first estimate of the error is rough, so a long way is not gone in one round.
        lacking = min(1.05 * (error / demand.error) ** 2 - 1, _GROWTH)
        growth = max(lacking / 2, min(lacking, 1), 0.2)
        paths = int(min(max(growth * estimate.chains, least), left))
        suits = error**2 * estimate.chains / _REPLICA_VARIANCE
        chains = int(max(min(suits, paths / REPLICAS), target.chains))


def _refinement(estimate: Estimate, wanted: np.ndarray, demand: Demand, factor: int) -> int:
    """By how much to divide a step that has been divided by `factor` so far."""
    needed = ((estimate.sure_bias / demand.bias) ** (1 / estimate.order))[wanted].max(initial=0)
    # A bias that falls too slowly is given one try, since its rate may rise at shorter steps.
    hopeless = factor > 1 and needed * factor > _HOPELESS * demand.finest
    if needed <= 1 or hopeless:
        return 1
    return min(4 if needed > 2 else 2, demand.finest // factor)


def _batches(
    target: Events, like: Tensor, chains: int, paths: int, plain: bool
) -> list[tuple[int, int]]:
    """The replicas and chains of equal batches that hold about `paths`. No rank enters into it."""
    room = batch_paths(target, like, plain)
    chains = min(chains, room) // VECTOR * VECTOR
    suits = min(room, _CPU_PATHS) if like.device.type == "cpu" else room
    replicas = math.ceil(paths / chains)
    count = math.ceil(replicas / max(suits // chains, 1))
    if like.is_cpu and paths >= _CPU_PATHS // 2:
        count += count % 2  # so that two threads have a batch each
    return [(math.ceil(replicas / count), chains)] * count


def _waves(
    target: Events, like: Tensor, batches: list[tuple[int, int]], plain: bool
) -> list[range]:
    """This rank's batches, in groups that run side by side. A callable is kept to one thread."""
    mine, size = distributed.share(len(batches)), 1
    if like.is_cpu and target.system.expressions:
        size = min(
            torch.get_num_threads(), batch_paths(target, like, plain) // math.prod(batches[0])
        )
    return [mine[first : first + size] for first in range(0, len(mine), size)]


def _run(
    target: Events,
    totals: Totals,
    seeds: list[int],
    batch: tuple[int, int],
    like: Tensor,
    plain: bool,
) -> None:
    """A batch for each seed. They are counted in order, whichever ends first."""
    (replicas, chains), found = batch, {}

    def run(part: range) -> None:
        source = Inputs(target.system, target.clock, seeds[part.start], like)
        tally, work = target.empty(replicas), 0
        strata = split(source, target.coordinates, replicas, chains, lambda: tally.deep_enough)
        for stratum in [unsplit(source, replicas, chains)] if plain else strata:
            target.add(tally, source, stratum)
            work += stratum.work
        found[part.start] = tally, chains, stratum.probability, work

    threads.spread(run, len(seeds), most=1)
    for index in sorted(found):
        totals.add(*found[index])
