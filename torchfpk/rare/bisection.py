"""Whether a quantity reaches a level within a step, by halving it only where that is in doubt.

Between two records, a state that a rough noise acts on is a random bridge, and any other state is
a parabola. Interval arithmetic bounds the quantity over all that a segment's time and states can
be. A segment whose bound is below the next level is dropped. Any other gets a middle, drawn from
its bridge, and becomes two. So a pulse, a turn or a curved boundary is found however short it is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from torchfpk.expressions.algebra import Node, Sum
from torchfpk.expressions.arrays import evaluate
from torchfpk.expressions.intervals import Bounds, enclose
from torchfpk.expressions.trees import is_timed, states_in
from torchfpk.noise.base import Noise
from torchfpk.rare import bridges

_HALVINGS = 44  # after which the time has no more digits
_AT_ONCE = 2**16  # segments
_WORK = 4000  # segments for each path, on average, after which the rest are left in doubt


@dataclass(frozen=True, eq=False)
class Segments:
    """Parts of paths, along the last axis. The d states are the quantity's own variables."""

    path: np.ndarray
    mark: np.ndarray  # the first of the answer's times that is not before the segment's end
    time: np.ndarray  # at its start
    length: np.ndarray
    first: np.ndarray  # (d, n)
    last: np.ndarray  # (d, n)
    sag: np.ndarray  # (d, n), of the parabola: how far its middle lies above the chord
    sigma: np.ndarray  # (d, rough noises, n)

    def __len__(self) -> int:
        return len(self.path)

    def __getitem__(self, which: np.ndarray | slice) -> "Segments":
        return Segments(*(getattr(self, field.name)[..., which] for field in fields(self)))


class Bisection:
    """For one quantity, its increasing `levels`, and the rough noises that act on its states."""

    def __init__(
        self, quantity: Sum, levels: np.ndarray, noises: Sequence[Noise], dt: float
    ) -> None:
        self._quantity, self._noises = quantity, noises
        self.levels = np.r_[levels, np.nan]  # the next after so many; nothing reaches the last
        self._reach = max((bridges.reach(noise, dt) for noise in noises), default=0.0)
        self._brownian = None  # if the peak of a monotone quantity has a closed form
        simple = len(states_in(quantity)) == 1 and not is_timed(quantity)
        if simple and noises and all(bridges.is_self_similar(noise, dt) for noise in noises):
            self._brownian = np.array([[bridges.brownian_factor(noise, dt)] for noise in noises])

    def value(self, time: np.ndarray, states: np.ndarray) -> np.ndarray:
        """A path that has escaped has reached every level."""
        found = evaluate(self._quantity, time, list(states))
        return np.where(np.isinf(states[0]), np.inf, found)

    def enclose(
        self, early: np.ndarray, late: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> dict[Node, Bounds]:
        ranges = dict(enumerate(zip(low, high, strict=True)))
        return enclose([self._quantity], early, late, ranges)

    def radius(self, variance: np.ndarray) -> np.ndarray:
        """How far a state can stray from its chord, from the variance of its middle."""
        return self._reach * np.sqrt(variance)

    def count(self, values: np.ndarray) -> np.ndarray:
        """How many of the levels each value reaches. A NaN reaches none."""
        return np.searchsorted(self.levels[:-1], np.fmax(values, -np.inf), "right").astype(np.int16)

    def note(self, passed: np.ndarray, part: Segments, values: np.ndarray) -> None:
        """Add some values on segments to the count of levels by each mark, (paths, marks)."""
        (new,) = np.nonzero(values >= self.levels[passed[part.path, part.mark]])
        np.maximum.at(passed, (part.path[new], part.mark[new]), self.count(values[new]))
        (paths,) = np.nonzero(np.bincount(part.path[new]))
        passed[paths] = np.maximum.accumulate(passed[paths], axis=1)

    def search(
        self, segments: Segments, passed: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Raise the counts of levels, in place, by all that is reached within the segments.

        Returns the same with the bounds of the segments that are left in doubt.
        """
        stack, work = [(segments, 0)], len(segments) + _WORK * max(len(passed), 256)
        possible = np.zeros_like(passed)
        while stack:
            part, depth = stack.pop()
            variances = self._variances(part)
            box = self._box(part, variances)
            bounds = self.enclose(part.time, part.time + part.length, *box)[self._quantity]
            (open_,) = np.nonzero(bounds[1] >= self.levels[passed[part.path, part.mark]])
            if not len(open_):
                continue
            part, variances, box = part[open_], variances[:, open_], box[..., open_]
            if depth >= _HALVINGS or (work := work - len(part)) < 0:
                # At a switch in time, a bound counts both sides at once however short the segment.
                for time in (part.time, part.time + part.length):
                    self.note(possible, part, self.enclose(time, time, *box)[self._quantity][1])
                continue
            inner = self._inner_points(part, variances, box, np.array(bounds)[:, open_], random)
            for own, middle, halved in inner:
                self.note(passed, own, self.value(own.time + own.length / 2, middle))
                if halved:
                    stack += [(half, depth + 1) for half in _halves(own, middle)]
        return np.maximum(possible, passed)

    def _variances(self, part: Segments) -> np.ndarray:
        """Of each noise's middle, (rough noises, n)."""
        each = [bridges.middle_variance(noise, part.length) for noise in self._noises]
        return np.reshape(each, (len(self._noises), len(part)))

    def _box(self, part: Segments, variances: np.ndarray) -> np.ndarray:
        """The least and the most that the states can be, (2, d, n)."""
        radius = self.radius((part.sigma**2 * variances).sum(1))
        low = np.minimum(part.first, part.last) + part.sag.clip(max=0) - radius
        return np.array([low, np.maximum(part.first, part.last) + part.sag.clip(0) + radius])

    def _inner_points(
        self,
        part: Segments,
        variances: np.ndarray,
        box: np.ndarray,
        bounds: np.ndarray,
        random: np.random.Generator,
    ) -> Iterator[tuple[Segments, np.ndarray, bool]]:
        """Some segments, a point on each, and whether that is its middle or else its very peak."""
        if self._brownian is not None:
            # Bounds that are met at both ends of the state's range show a monotone quantity.
            ends = np.array([self.value(part.time, end) for end in box])
            slack = 1e-12 * np.abs(bounds).max(0)
            monotone = (np.abs(np.sort(ends, axis=0) - bounds) <= slack).all(0) & (slack < np.inf)
            own, rising = part[monotone], (ends[1] >= ends[0])[monotone]
            variance = (own.sigma[0] ** 2 * variances[:, monotone] * self._brownian).sum(0)
            rise = bridges.bridge_rise(np.abs(own.last - own.first)[0], variance, random)
            above, below = np.maximum(own.first, own.last), np.minimum(own.first, own.last)
            yield own, np.where(rising, above + rise, below - rise), False
            part, variances = part[~monotone], variances[:, ~monotone]
        noise = np.sqrt(variances) * random.standard_normal(variances.shape)
        yield part, (part.first + part.last) / 2 + part.sag + (part.sigma * noise).sum(1), True


def _halves(part: Segments, middle: np.ndarray) -> list[Segments]:
    early = replace(part, length=part.length / 2, last=middle, sag=part.sag / 4)
    late = replace(early, time=part.time + early.length, first=middle, last=part.last)
    if len(part) > _AT_ONCE // 2:
        return [late, early]
    both = ([getattr(half, field.name) for half in (early, late)] for field in fields(part))
    return [Segments(*(np.concatenate(pair, axis=-1) for pair in both))]
