"""Interval arithmetic: bounds that hold all over a range, which samples cannot give."""

from collections.abc import Iterable, Mapping
from functools import reduce

import numpy as np

from torchfpk.expressions.algebra import Call, Node, Product, Signal, Sum, Variable
from torchfpk.expressions.functions import UNARY

Bounds = tuple[np.ndarray, np.ndarray]

_DOMAINS = {
    "acos": (-1, 1),
    "asin": (-1, 1),
    "log": (0, None),
    "log10": (0, None),
    "log1p": (-1, None),
    "sqrt": (0, None),
}


def enclose(
    trees: Iterable[Node], early: np.ndarray, late: np.ndarray, states: Mapping[int, Bounds] = {}
) -> dict[Node, Bounds]:
    """Lower and upper bounds on every node of some trees, for each range of the time and states.

    They tighten as the ranges shrink, and may be NaN or infinite.
    """
    found: dict[Node, Bounds] = {}

    def bounds(node: Node) -> Bounds:
        if node not in found:
            found[node] = work_out(node)
        return found[node]

    def work_out(node: Node) -> Bounds:
        match node:
            case Variable(index):
                return (early, late) if index is None else states[index]
            case Signal():
                return _signal(node, early, late)
            case Sum(0.0, ((alone, 1.0),)):
                return bounds(alone)
            case Sum(constant, terms):
                parts = [[c * end for end in bounds(n)[:: 1 if c > 0 else -1]] for n, c in terms]
                start = np.full_like(early, constant)
                return sum((p[0] for p in parts), start), sum((p[1] for p in parts), start)
            case Product(factors):
                return reduce(_product, (_whole_power(bounds(n), e) for n, e in factors))
            case Call("pow", (base, Sum(whole, ()))) if whole.is_integer():
                return _whole_power(bounds(base), int(whole))
            case Call("pow", (base, exponent)):
                return _hull(*(b.clip(0) ** e for b in bounds(base) for e in bounds(exponent)))
            case Call(name, (argument,)):
                return _function(name, *bounds(argument))
            case Call(name, arguments):
                choose = np.minimum if name == "min" else np.maximum
                lows, highs = zip(*map(bounds, arguments), strict=True)
                return reduce(choose, lows), reduce(choose, highs)
        raise AssertionError(node)

    with np.errstate(all="ignore"):
        for tree in trees:
            bounds(tree)
    return found


def may_be_undefined(found: Mapping[Node, Bounds]) -> np.ndarray:
    """For which of the ranges that `enclose` was given some argument may leave its domain."""
    outside = np.array(False)
    for node in found:
        if not isinstance(node, Call) or node.name not in (*_DOMAINS, "pow"):
            continue
        (low, high), (least, most) = found[node.arguments[0]], _DOMAINS.get(node.name, (0, None))
        outside = outside | (low < least) | (high > (np.inf if most is None else most))
    return outside


def _signal(node: Signal, early: np.ndarray, late: np.ndarray) -> Bounds:
    """From its values at the ends of each range, and at the knots inside it."""
    ends = [np.interp(t, node.times, node.values) for t in (early, late)]
    first, stop = np.searchsorted(node.times, early, "right"), np.searchsorted(node.times, late)
    if not (inside := stop > first).any():
        return _hull(*ends)
    ranges, which = np.unique([first[inside], stop[inside]], axis=1, return_inverse=True)
    low, high = _hull(*ends)
    for bound, choose in ((low, np.minimum), (high, np.maximum)):
        knots = choose.reduceat(np.r_[node.values, 0.0], ranges.T.ravel())[::2]
        bound[inside] = choose(bound[inside], knots[which.ravel()])
    return low, high


def _hull(*values: np.ndarray) -> Bounds:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _product(first: Bounds, second: Bounds) -> Bounds:
    return _hull(*(a * b for a in first for b in second))


def _magnitude(low: np.ndarray, high: np.ndarray) -> Bounds:
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _whole_power(base: Bounds, exponent: int) -> Bounds:
    low, high = base if exponent % 2 else _magnitude(*base)
    ends = _hull(low**exponent, high**exponent)
    return _unbounded(ends, (low < 0) & (high >= 0)) if exponent < 0 else ends


def _unbounded(bounds: Bounds, where: np.ndarray) -> Bounds:
    return np.where(where, -np.inf, bounds[0]), np.where(where, np.inf, bounds[1])


def _function(name: str, low: np.ndarray, high: np.ndarray) -> Bounds:
    def passes(place: float, period: float) -> np.ndarray:
        return np.floor((low - place) / period) != np.floor((high - place) / period)

    if name == "abs":
        return _magnitude(low, high)
    if name == "cosh":
        low, high = _magnitude(low, high)
    if name in _DOMAINS:
        low, high = low.clip(*_DOMAINS[name]), high.clip(*_DOMAINS[name])
    ends = _hull(UNARY[name].array(low), UNARY[name].array(high))
    if name in ("sin", "cos"):
        crest = np.pi / 2 if name == "sin" else 0.0
        troughs, crests = passes(crest + np.pi, 2 * np.pi), passes(crest, 2 * np.pi)
        return np.where(troughs, -1.0, ends[0]), np.where(crests, 1.0, ends[1])
    return _unbounded(ends, passes(np.pi / 2, np.pi)) if name == "tan" else ends
