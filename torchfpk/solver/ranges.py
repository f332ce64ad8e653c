"""The values that a quantity can take. Its box ends there, since its density may jump there."""

import math

import numpy as np
from scipy.optimize import differential_evolution

from torchfpk.expressions.arrays import evaluate
from torchfpk.expressions.trees import states_in
from torchfpk.problem import Interval, System
from torchfpk.sampling.statistics import PathStatistics

_DIGITS = 5  # of the box's length, to which an end is rounded outwards
_GENERATIONS = 200


def within_range(system: System, stats: PathStatistics, label: int, wish: Interval) -> Interval:
    """`wish`, cut to what the quantity can be where its states are within reach of the paths."""
    size = len(system.names)
    tree = list(system.quantities.values())[label - size]
    used, low, high = sorted(states_in(tree)), stats.low.min(0), stats.high.max(0)
    reach = np.transpose([2 * low - high, 2 * high - low])
    box = [(0.0, stats.times[-1]), *(system.circles.get(state, reach[state]) for state in used)]
    unit = 10.0 ** (math.floor(math.log10(wish[1] - wish[0])) - _DIGITS)

    def end(sign: int, wanted: float, seen: float) -> float:
        def height(points: np.ndarray) -> np.ndarray:
            at = dict(zip(used, points[1:], strict=True))
            value = evaluate(tree, points[0], [at.get(k, points[0]) for k in range(size)])
            return (np.fmin(sign * value, sign * seen + 1e9 * unit) - sign * seen).clip(-1e9 * unit)

        options = {"maxiter": _GENERATIONS, "tol": 0, "atol": 1e-4 * unit, "polish": False}
        found = differential_evolution(
            height, box, seed=0, vectorized=True, updating="deferred", **options
        )
        least = math.floor((sign * seen + min(found.fun, 0.0)) / unit + 0.01) * unit
        return sign * max(sign * wanted, least) + 0.0

    return end(1, wish[0], low[label]), end(-1, wish[1], high[label])
