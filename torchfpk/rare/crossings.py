"""The events that a quantity has reached some levels by some times."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchfpk.expressions.algebra import Call, Sum, Variable
from torchfpk.expressions.arrays import evaluate
from torchfpk.expressions.evaluation import entry
from torchfpk.expressions.intervals import enclose
from torchfpk.expressions.trees import separate_time, states_in, walk
from torchfpk.paths.clock import Clock, brackets
from torchfpk.problem import System, Variant
from torchfpk.rare import coordinates
from torchfpk.rare.bridges import roughness
from torchfpk.rare.inputs import Inputs
from torchfpk.rare.peaks import PathPeaks, PeakFinder
from torchfpk.rare.replicas import Estimate, Sums
from torchfpk.rare.splitting import ReactionCoordinates, Stratum
from torchfpk.rare.steps import COARSER, weak_order
from torchfpk.rare.unless import RacingFinder
from torchfpk.sampling.integrator import Integrator

FLOOR = 1e-16  # a level that is less probable than this is not pursued
_DENSE_TIMES = 100
_COMMON = 0.5  # the share of a stratum that reaches the top level, at which splitting ends
_HALVINGS = 24  # of the time between two records, in the search for a peak
_MIDDLE = 0.3  # how far from one half the probabilities lie that set a mean time
_BY_PATH = ("inputs", "weights", "replica")
_THINNING = 2  # of the paths that are kept; neighbours often have one parent
_EXPLORING = 0.3  # the share of the paths that is not led by the quantity's peak


class Crossings:
    """The events (times, levels), at `times`: the snapshots and an even choice of the steps.

    Most paths are led by the quantity's peak. The others go towards its peak in each part of the
    run, and towards the ends of the states.
    """

    chains = 64
    more_rows = 0  # of events, after those at `times`
    since = 0.0  # the time from which the quantity's peak leads the paths

    def __init__(
        self,
        system: System,
        quantity: Sum,
        levels: np.ndarray,
        snapshots: Sequence[float],
        like: Tensor,
        clock: Clock,
        keep: bool = False,
        unless: Sum | None = None,
        whole: bool = False,
    ) -> None:
        """With `keep`, some of each stratum's paths are put aside for derivatives.

        A path ends once `unless` has reached zero. With `whole`, it is the middle of each curve in
        time that is to be accurate, and not its end.
        """
        self.like, self.quantity, self._keep, self._whole = like, quantity, keep, whole
        self._unless = unless and entry(unless)
        self.system, self.clock, self._like = system, clock, like.new_empty(0, dtype=torch.float64)
        self._function, self.levels = entry(quantity), levels
        self._precision = like.dtype if _keeps_digits(quantity) and not unless else torch.float64
        self._used = sorted(states_in(quantity) | states_in(unless or quantity))
        self._watched = coordinates.watched(system, self._used)
        self._for_scores = Integrator(system, clock, like, states=self._watched, breakpoints=True)
        times = _telling_times(quantity, len(system.names), self._for_scores.times)
        self._score_times = self._like.new_tensor(times[:, :, None])

        records = clock.record_times
        before, fraction = brackets(np.array(snapshots), records)
        even = np.linspace(0, len(records) - 1, _DENSE_TIMES + 1).round().astype(int)
        marks = np.unique(np.r_[even, before[fraction < 1], before[fraction > 0] + 1])
        apart = np.abs(records[marks, None] - snapshots).min(1) > 1e-6 * clock.dt
        self.times = np.union1d(records[marks[apart]], snapshots)
        self._between = brackets(self.times, records[marks])
        self._marks = marks * clock.stride
        self._finders = [
            _finder(
                Variant(system, quantity, unless), levels, self._marks // k, like, clock.coarser(k)
            )
            for k in COARSER
        ]
        exponents = [2 * roughness(system.noises[k], clock.dt) for k in self._finders[0].rough]
        self.order = min(weak_order(system, clock.dt, like), *exponents, 1 if exponents else 2)
        self.values = self._finders[0].values + times.shape[1] * (len(self._watched) + 6)

        exploring = coordinates.WINDOWS + coordinates.count_excursions(system, len(self._watched))
        shares = np.r_[1 - _EXPLORING, np.full(exploring, _EXPLORING / exploring)]
        self.coordinates = ReactionCoordinates(self._scores, shares, FLOOR, float(levels[-1]))

    def empty(self, replicas: int) -> Sums:
        """Pooled are the paths that left the equations' domain before they reached each level, and
        those that may have reached it by each time, though they are not counted.
        """
        zeros, shape = self._like.new_zeros, (len(self.times) + self.more_rows, len(self.levels))
        return Sums(zeros(len(COARSER), replicas, *shape), (zeros(shape[1]), zeros(shape)))

    def aim(self, estimate: Estimate) -> np.ndarray:
        wanted = np.zeros(estimate.value.shape, dtype=bool)
        wanted[-1] = estimate.value[-1] > FLOOR
        if wanted.any():
            self.coordinates = replace(self.coordinates, goal=float(self.levels[wanted.sum() - 1]))
        # More paths do not help where most of them are left in doubt.
        wanted[-1] &= estimate.value[-1] > estimate.pooled[1][-1] / estimate.chains
        return np.abs(estimate.value - 0.5) < _MIDDLE if self._whole else wanted

    def add(self, tally: Sums, source: Inputs, stratum: Stratum) -> None:
        if self._keep:
            some = {name: getattr(stratum, name)[..., ::_THINNING].clone() for name in _BY_PATH}
            tally.kept.append(replace(stratum, **some))
        inputs = source.starts(stratum.inputs), source.increments(stratum.inputs)
        weights, replica = stratum.weights.cpu().numpy(), stratum.replica.cpu().numpy()
        lost, doubted = tally.pooled
        for finder, events in zip(self._finders, tally.events, strict=True):
            paths, passed, possible, undefined = found = finder(*inputs, source.generator)
            if finder is self._finders[0]:
                self.note(source, stratum, found)
            if not len(paths) and finder is self._finders[0]:
                return  # the whole stratum is far from every level
            own = weights[paths]
            events += self.reached(passed, own, replica[paths], len(events))
            if finder is not self._finders[0]:
                continue
            # The scores know nothing of what happens between records, and may lag far behind.
            goal = np.searchsorted(self.levels, self.coordinates.goal)
            at_goal = possible[:, -1] > goal
            if self.since:
                at_goal &= (
                    passed[:, self.mark_of(np.searchsorted(self.times, [self.since]))[0]] <= goal
                )
            tally.deep_enough = at_goal.sum() > _COMMON * len(weights)
            short = passed[undefined, -1] <= np.arange(len(self.levels))[:, None]
            lost += lost.new_tensor(short @ own[undefined])
            if (possible > passed).any():
                most, least = (self.reached(each, own, 0 * paths, 1) for each in (possible, passed))
                doubted += (most - least)[0]

    def note(self, source: Inputs, stratum: Stratum, found: PathPeaks) -> None:
        """Sees each stratum, and what its paths have reached."""

    def finder_for(self, variant: Variant | None, levels: range) -> PeakFinder | RacingFinder:
        """What finds some of the levels at another value of a parameter, or else them all."""
        if variant is None:
            return self._finders[0]
        return _finder(variant, self.levels[levels], self._marks, self.like, self.clock.coarser(1))

    def mark_of(self, rows: np.ndarray) -> np.ndarray:
        """The first of a finder's marks that is not before each of some `times`."""
        before, fraction = self._between
        return (before + (fraction > 0)).take(rows, mode="clip")

    def interpolation_error(self, value: np.ndarray) -> np.ndarray:
        """The most that probabilities can be off at the snapshots that lie between two marks."""
        fraction = self._between[1]
        (on_marks,) = np.nonzero(fraction % 1 == 0)
        error, (rows,) = np.zeros_like(value), np.nonzero(fraction % 1)
        after = np.searchsorted(on_marks, rows)
        error[rows] = (value[on_marks[after]] - value[on_marks[after - 1]]) / 2
        return error

    def reached(
        self, passed: np.ndarray, weights: np.ndarray, replica: np.ndarray, replicas: int
    ) -> Tensor:
        """The weight that has reached each level by each time, (replicas, times, levels)."""
        steps = np.diff(passed, prepend=np.int16(0))
        path, mark = np.divmod(np.flatnonzero(steps > 0), passed.shape[1])
        sums = np.zeros((replicas, passed.shape[1], len(self.levels)))
        rises = steps[path, mark]
        within = np.arange(rises.sum()) - np.repeat(rises.cumsum() - rises, rises)
        path, mark = path.repeat(rises), mark.repeat(rises)
        np.add.at(sums, (replica[path], mark, passed[path, mark] - 1 - within), weights[path])
        sums = sums.cumsum(1)
        before, fraction = self._between
        early, late = sums[:, before], sums[:, before + 1]
        return self._like.new_tensor(early + (late - early) * fraction[:, None])

    def _scores(self, source: Inputs, inputs: Tensor) -> Tensor:
        states = self._for_scores(source.starts(inputs), source.increments(inputs)).states
        rows = {state: states[:, row].to(self._precision) for row, state in enumerate(self._used)}
        read = [rows.get(state, rows[self._used[0]]) for state in range(len(self.system.names))]
        values = (cast(Tensor, self._function(times, read)) for times in self._score_times)
        highest, lost = reduce(torch.fmax, values), ~states[-1, 0].isfinite()
        if self._unless:
            ended = cast(Tensor, self._unless(self._score_times[0], read)) >= 0
            ended = torch.cat([ended[:1], ended[:-1]]).cumsum(0) > 0  # from the record after
            highest, lost = highest.masked_fill(ended, -torch.inf), lost & ~ended[-1]
        windows = coordinates.window_peaks(highest)
        # A path that is not finite goes to the end of the splitting, and is judged there.
        peak = windows.amax(0).masked_fill_(lost, torch.inf)
        if self.since:
            first = int(np.searchsorted(self._for_scores.times, self.since))
            early = ~(highest[:first].amax(0) < self.coordinates.goal)
            peak = (
                highest[first:]
                .amax(0)
                .masked_fill_(lost, torch.inf)
                .masked_fill_(early, -torch.inf)
            )
        ends = coordinates.excursions(self.system, source, inputs, coordinates.sparse(states))
        return torch.cat([peak[None], windows, ends.to(peak)]).nan_to_num_(torch.inf, torch.inf)


def _finder(asked: Variant, *others: Any) -> PeakFinder | RacingFinder:
    assert asked.quantity
    if asked.unless:
        return RacingFinder(asked.system, asked.quantity, *others, margin=asked.unless)  # type: ignore[misc]
    return PeakFinder(asked.system, asked.quantity, *others)


def _keeps_digits(quantity: Sum) -> bool:
    """Whether it is as precise as its states. 101325 + x is not, nor 1 - erf(x), nor exp(90*x)."""
    return all(
        (isinstance(node, Variable) and node.index is not None)
        or (isinstance(node, Sum) and not node.constant)
        or (isinstance(node, Call) and node.name in ("abs", "min", "max"))
        for node in walk(quantity)
    )


def _telling_times(quantity: Sum, states: int, records: np.ndarray) -> np.ndarray:
    """Rows of times at which to score each record's state, (rows, records). The first is its own.

    Any other holds the time since the record before at which some function of time in the quantity
    has a peak or a trough. A ripple or a window between two records then leads the paths too.
    """
    rows = [records]
    for force, sign in product(separate_time([quantity], states)[1], (1, -1)):
        early, late = np.r_[records[0], records[:-1]], records
        at_ends = np.maximum(*(sign * evaluate(force, times) for times in (early, late)))
        for _ in range(_HALVINGS):
            middle = (early + late) / 2
            halves = (enclose([force], *ends)[force] for ends in ((early, middle), (middle, late)))
            first, second = (sign * bounds[sign > 0] for bounds in halves)
            early, late = np.where(first > second, [early, middle], [middle, late])
        middle = (early + late) / 2
        if (higher := sign * evaluate(force, middle) > at_ends).any():
            rows.append(np.where(higher, middle, records))
    return np.array(rows)
