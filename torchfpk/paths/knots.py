"""The times at which a path's noise is drawn: a clock's steps, and more within them.

Any time that is asked for becomes a knot. So that an early one rests on enough steps, the clock's
first steps are halved until it does. The finer steps are then a short clock of their own.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchfpk.paths.clock import Clock

_ROUNDING = 2e-7  # of a time that has been held in float32
_SAME = 1e-12  # of a time: those that are closer differ by the rounding of float64
_NUDGE = 1e-3  # of a step, and of the gap to any other time: the most by which a time is moved
_COST = 4  # of a knot within a step, in steps


@dataclass(frozen=True, eq=False)
class Knots:
    """A *span* goes from one knot to the next."""

    clock: Clock
    places: np.ndarray  # of the knots, in steps; they increase, and include every whole number
    rows: np.ndarray  # the knot of each time
    halvings: np.ndarray  # of the step, on the way to each time

    @property
    def spans(self) -> int:
        return len(self.places) - 1

    @property
    def splits(self) -> tuple[float, ...]:
        """The places that lie within a step."""
        return tuple(self.places[self.places % 1 > 0].tolist())

    def only(self, which: np.ndarray) -> "Knots":
        """The same knots, with some of the times."""
        return replace(self, rows=self.rows[which], halvings=self.halvings[which])

    def levels(self) -> Iterator[tuple[np.ndarray, "Knots"]]:
        """Some of the times, and the first knots again, counted in the steps that suit those."""
        for count in np.unique(self.halvings).tolist():
            (own,) = np.nonzero(self.halvings == count)
            places, clock = np.ldexp(self.places, count), self.clock
            if count:
                steps = math.ceil(places[self.rows[own]].max())
                places, clock = places[places <= steps], Clock(steps * clock.dt / 2**count, steps)
            yield own, Knots(clock, places, self.rows[own], np.zeros(len(own), int))


def clock_for(times: np.ndarray, dt: float) -> Clock:
    """Steps of at most `dt` to the last time. They land on evenly spaced times if that pays."""
    distinct = np.union1d(times, 0.0)
    end = float(distinct[-1])
    fewest = math.ceil(end / dt - 1e-9)
    lattice = round(end / max(np.median(np.diff(distinct)), end / (fewest + _COST * len(times))))

    def cost(steps: int) -> int:
        places = distinct / end * steps
        return steps + _COST * int((np.abs(places - places.round()) > _ROUNDING * places).sum())

    return Clock(end, min(lattice * math.ceil(fewest / lattice), fewest, key=cost))


def place_knots(
    clock: Clock, times: np.ndarray, fewest: float, exact: Sequence[float] | None = None
) -> Knots:
    """For times in any order. Each is to rest on `fewest` steps, if the clock has so many.

    With `exact`, that holds for those times alone.
    """
    distinct, order = np.unique(times, return_inverse=True)
    new = np.diff(distinct, prepend=-1.0) > _SAME * distinct
    places, order = distinct[new] / clock.end * clock.steps, (new.cumsum() - 1)[order]
    fewest = min(fewest, clock.steps) * (1 - _NUDGE)
    halvings = np.ceil(np.log2(fewest / np.where(places > 0, places, fewest))).clip(0).astype(int)
    if exact is not None:
        halvings *= np.isclose(distinct[new, None], exact, _SAME, 0).any(1)
    nearest = np.ldexp(np.ldexp(places, halvings).round(), -halvings)
    gaps = np.diff(places, prepend=-np.inf, append=np.inf)
    room = np.minimum.reduce([gaps[:-1], gaps[1:], np.ldexp(1.0, -halvings)])
    close = np.abs(places - nearest) <= np.minimum(_ROUNDING * places, _NUDGE * room)
    places = np.where(close, nearest, places)
    # A few more knots lead down to a very early time, so that neighbouring spans are comparable.
    parts = [places, np.arange(clock.steps + 1.0), np.ldexp(1.0, -np.arange(0, halvings.max(), 8))]
    for count in np.unique(halvings).tolist():
        steps = np.ceil(np.ldexp(places[halvings == count].max(), count))
        parts.append(np.ldexp(np.arange(steps + 1), -count))
    knots = np.unique(np.concatenate(parts))
    return Knots(clock, knots, np.searchsorted(knots, places)[order], halvings[order])
