"""Functions of time, sampled so finely that straight lines between the samples follow them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from torchfpk.errors import InputError
from torchfpk.expressions.algebra import Call, Node, Product, Signal, Sum
from torchfpk.expressions.intervals import enclose
from torchfpk.expressions.trees import walk

RESOLUTION = 2.0**-43
"""The share of the run within which a jump is placed. It is 500 rounding errors of the time."""

ROUND_OFF = 1e-6  # of a function's usual value: a callable may work in float32
_CHORD = 3e-4  # how far a function may leave a chord, as a share of its size there
_HUGE = 1e100
_MOST_VALUES = 2**25
_MOST_UNRESOLVED = 2**17


@dataclass(frozen=True, eq=False)
class Samples:
    """Several functions at common times."""

    times: np.ndarray  # increasing, from 0 to the end
    values: np.ndarray  # (functions, times), each less its usual value
    noise: np.ndarray  # (functions, 1): a change below this may be rounding

    @property
    def size(self) -> np.ndarray:
        """The mean of each absolute value, (functions, 1)."""
        return np.abs(self.values) @ weights(self.times)[:, None] / self.times[-1]

    def only(self, rows: np.ndarray) -> "Samples":
        return Samples(self.times, self.values[rows], self.noise[rows])


def weights(times: np.ndarray) -> np.ndarray:
    """Those of the trapezoid rule."""
    return np.convolve(np.diff(times), [0.5, 0.5])


def first_times(end: float, count: int, trees: Sequence[Sum] = ()) -> np.ndarray:
    """Even times, which are off the round numbers where switches lie, and the signals' knots."""
    even = (np.arange(count) + math.sqrt(0.2)) * (end / count)
    knots = {n: n.times for tree in trees for n in walk(tree) if isinstance(n, Signal)}
    return np.unique(np.concatenate([[0, end], even, *knots.values()]).clip(0, end))


def sample(
    functions: Callable[[np.ndarray], np.ndarray], times: np.ndarray, trees: Sequence[Sum] = ()
) -> Samples:
    """Halve each interval until the functions are straight in it, or it is at the resolution.

    With their `trees`, an interval is also halved while a feature could hide between its ends.
    """

    def finite(t: np.ndarray) -> np.ndarray:
        return np.nan_to_num(functions(t)).clip(-_HUGE, _HUGE)

    values = finite(times)
    usual = np.median(values, axis=1, keepdims=True)
    found = Samples(times, values - usual, ROUND_OFF * np.abs(usual))
    intervals, narrowest = _IntervalTest(trees), RESOLUTION * times[-1]
    cells = np.arange(len(times) - 1)
    while len(cells):
        if found.values.size + len(cells) * len(usual) > _MOST_VALUES:
            raise InputError(
                "The drift or sigma varies too fast in time for so long a run. End it sooner, or "
                "remove the fastest force."
            )
        early, late = found.times[cells], found.times[cells + 1]
        middle = (early + late) / 2
        before, after, between = found.values[:, cells], found.values[:, cells + 1], finite(middle)
        between -= usual
        allowed = _CHORD * (np.maximum(np.abs(before), np.abs(after)) + found.size) + found.noise
        bent = (np.abs(between - (before + after) / 2) > allowed).any(0)
        again = (bent | intervals.unresolved(early, late)) & (late - early > 2 * narrowest)
        found = Samples(
            np.insert(found.times, cells + 1, middle),
            np.insert(found.values, cells + 1, between, axis=1),
            found.noise,
        )
        cells = ((cells + np.arange(len(cells)))[again, None] + [0, 1]).ravel()
    return found


class _IntervalTest:
    """Finds the intervals in which some part of a tree may do what its ends do not show."""

    def __init__(self, trees: Sequence[Sum]) -> None:
        nodes = (n for tree in trees for n in walk(tree) if isinstance(n, Call | Product))
        self.largest: dict[Node, float] = dict.fromkeys(nodes, 0.0)  # magnitude seen so far

    def unresolved(self, early: np.ndarray, late: np.ndarray) -> np.ndarray:
        count = len(early)
        found = np.zeros(count, bool)
        # A range of no width gives the value at a point.
        starts, stops = np.concatenate([early, early, late]), np.concatenate([late, early, late])
        bounds = enclose(self.largest, starts, stops)
        for node in list(self.largest):
            low, high = (bound.clip(-_HUGE, _HUGE) for bound in bounds[node])
            ends = np.nan_to_num(low[count:]).reshape(2, count)
            largest = self.largest[node] = max(self.largest[node], np.abs(ends).max())
            shown = 4 * np.abs(ends[1] - ends[0]) + 1e-3 * largest
            wide = high[:count] - low[:count] > np.minimum(shown, largest / 4)
            found |= wide
            if wide.sum() > _MOST_UNRESOLVED:  # bounds that never close, as those of t >= min(t, 1)
                del self.largest[node]
        return found


def refuse_unresolved(found: Samples, trees: Sequence[Sum]) -> None:
    """Refuse a pulse so short that the narrowest intervals may hold much of its area.

    `trees` are those of the first functions.
    """
    end = found.times[-1]
    cells = 1 + np.nonzero(np.diff(found.times[1:-1]) <= RESOLUTION * end)[0]
    early, late = found.times[cells], found.times[cells + 1]
    bounds = enclose(trees, early, late)
    for tree, size in zip(trees, found.size[:, 0] + found.noise[:, 0], strict=False):
        with np.errstate(invalid="ignore"):
            height = np.nan_to_num(bounds[tree][1] - bounds[tree][0], nan=0, posinf=0)
        doubt = height * (late - early)
        if doubt.sum() > 0.01 * size * end:
            raise InputError(
                f"At t = {early[doubt.argmax()]:.6g} the drift or sigma divides by zero, or has a "
                f"pulse too short to resolve in a run to {end:g}. Make a pulse at least "
                f"{1e-10 * end:.0e} long, with the same area."
            )
