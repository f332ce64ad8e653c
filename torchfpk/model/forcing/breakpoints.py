"""The breakpoints of a system: the extra times on which its pulses, kinks and switches lie."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from torchfpk import limits
from torchfpk.expressions import arrays
from torchfpk.expressions.algebra import Call, Node, Product, Sum, Variable, term
from torchfpk.expressions.trees import children, is_timed, rebuild, separate_time, states_in
from torchfpk.model.coefficients import Coefficient
from torchfpk.model.forcing.sampling import (
    RESOLUTION,
    Samples,
    first_times,
    refuse_unresolved,
    sample,
)
from torchfpk.model.forcing.splitting import even_steps, split_steps
from torchfpk.model.forcing.stiffness import divide_stiff, may_stiffen
from torchfpk.model.initial import points_about
from torchfpk.problem import Mixture

_TREE_TIMES = 2**10
_CALLABLE_TIMES = 2**14  # and those between them. A pulse that none of them meets is not seen
_HELD = 6  # sets of values at which the states are held, where time cannot be parted from them
_MOST_TERMS = 16
_STEPS_IN_PULSE = 8


class Breakpoints:
    """`System.breakpoints` for a drift and a sigma. They are sampled when it is first called."""

    def __init__(self, drift: Coefficient, sigma: Coefficient, start: Mixture) -> None:
        self._coefficients = drift, sigma
        self._held = points_about(start, _HELD)
        self._samples = lru_cache(2)(self._sample)
        self._found = lru_cache(16)(self._find)

    def __call__(self, end: float, dt: float) -> np.ndarray:
        return self._found(float(end), float(dt)).copy()

    def _find(self, end: float, dt: float) -> np.ndarray:
        found = [np.empty(0)]
        for samples, width in self._samples(end):
            if width < _STEPS_IN_PULSE * dt:
                found.append(_divide_all_steps(end, dt, width))
            if len(samples.values):
                found.append(split_steps(samples, dt))
        drift = self._coefficients[0]
        if self._samples(end) and may_stiffen(drift):
            mesh = np.unique(np.concatenate([even_steps(end, dt), *found]))
            found.append(divide_stiff(drift, self._held, mesh))
        return np.unique(np.concatenate(found))

    def _sample(self, end: float) -> list[tuple[Samples, float]]:
        """Sets of samples, each with the length of its shortest pulse that moves with the state."""
        trees = [tree for c in self._coefficients for tree in c.trees or () if is_timed(tree)]
        found = [self._sample_callable(c, end) for c in self._coefficients if c.trees is None]
        return [part for part in (*found, self._sample_trees(trees, end)) if part]

    def _sample_trees(self, trees: list[Sum], end: float) -> tuple[Samples, float] | None:
        if not trees:
            return None
        inseparable = dict.fromkeys(node for tree in trees for node in _inseparable(tree))
        held = [_holding(node, point) for node in inseparable for point in np.transpose(self._held)]
        parts = separate_time(trees, len(self._held))[1]
        # A term is also judged alone, so that a small pulse is not lost beside a large force.
        terms = (term(n) for part in parts if len(part.terms) <= _MOST_TERMS for n, _ in part.terms)
        free = list(dict.fromkeys([*parts, *terms]))
        targets = free + held

        def functions(t: np.ndarray) -> np.ndarray:
            return np.array([arrays.evaluate(target, t) for target in targets])

        samples = sample(functions, first_times(end, _TREE_TIMES, targets), targets)
        refuse_unresolved(samples, free)
        return _poles_and_pulses(samples, len(free))

    def _sample_callable(
        self, coefficient: Coefficient, end: float
    ) -> tuple[Samples, float] | None:
        def entries(t: np.ndarray) -> list[np.ndarray]:
            return list(coefficient.on_arrays(t[:, None], self._held).values())

        # An entry that has only been broadcast along the times does not depend on them.
        timed = [i for i, entry in enumerate(entries(np.array([0, end]))) if entry.strides[0]]

        def functions(t: np.ndarray) -> np.ndarray:
            found = entries(t)
            return np.concatenate([found[i].T for i in timed])

        if not timed:
            return None
        return _poles_and_pulses(sample(functions, first_times(end, _CALLABLE_TIMES)), 0)


def _inseparable(node: Node) -> Iterator[Node]:
    """The largest functions and quotients that hold both the time and a state."""
    if not (is_timed(node) and states_in(node)):
        return
    below = (n for n, e in node.factors if e < 0) if isinstance(node, Product) else ()
    if isinstance(node, Call) or any(is_timed(n) and states_in(n) for n in below):
        yield node
    else:
        for child in children(node):
            yield from _inseparable(child)


def _holding(node: Node, point: np.ndarray) -> Sum:
    """A node with the states held at some values, or zero if it is not defined there."""

    def held(node: Node) -> Sum:
        if isinstance(node, Variable) and node.index is not None:
            return Sum(float(point[node.index]))
        return rebuild(node, held)

    try:
        return held(node)
    except (ArithmeticError, ValueError):
        return Sum(0.0)


def _poles_and_pulses(samples: Samples, first: int) -> tuple[Samples, float]:
    """Drop the functions with poles, and find the shortest pulse that moves with the state.

    From the row `first` on, the functions come in groups that differ in where the states are held.
    A pole, as of 1/(x - t), shows a place where no path can be at that time.
    """
    keep, shortest = np.ones(len(samples.values), bool), np.inf
    for group in np.arange(first, len(keep)).reshape(-1, _HELD):
        starts, stops = np.transpose(
            [_first_pulse(samples.times, samples.values[i]) for i in group]
        )
        lengths = stops - starts
        keep[group] = ~(lengths < 100 * RESOLUTION * samples.times[-1])
        pulsed = keep[group] & np.isfinite(lengths)
        if pulsed.any() and starts[pulsed].max() > stops[pulsed].min():
            shortest = min(shortest, float(np.median(lengths[pulsed])))
    return samples.only(keep), shortest


def _first_pulse(times: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """When a function first rises past half its peak, and when it falls back; or NaNs."""
    high = (np.abs(values) > np.abs(values).max() / 2).astype(int)
    rises, falls = (np.nonzero(np.diff(high) == way)[0] for way in (1, -1))
    if len(rises) and len(falls := falls[falls > rises[0]]):
        return times[rises[0]], times[falls[0] + 1]
    return np.nan, np.nan


def _divide_all_steps(end: float, dt: float, width: float) -> np.ndarray:
    """Every step in equal parts: each path meets such a pulse at a time of its own."""
    limits.require(
        _STEPS_IN_PULSE * end / width,
        limits.PATH_STEPS,
        "steps per path",
        f"A pulse about {width:.2g} long comes at a time that depends on the state, so the whole "
        "run must resolve it. Make it longer with the same area, or end the run sooner.",
    )
    parts = int(np.ceil(_STEPS_IN_PULSE * dt / width))
    times = np.arange(1, np.ceil(end / dt) * parts) / parts * dt
    return times[times < end * (1 - 1e-12)]
