"""The values that a quantity can take. Its box ends there, since its density may jump there."""

import math

import numpy as np
from scipy.optimize import differential_evolution

from torchfpk.expressions.arrays import evaluate
from torchfpk.expressions.trees import states_in
from torchfpk.problem import Interval, System
from torchfpk.sampling.statistics import PathStatistics

_DIGITS = 6  # of the paths' range, to which an end is rounded outwards
_REACHES = 1.0, 4.0  # beyond the paths on each side, in their range, that the states are tried
_SAME = 1e-3  # of the paths' range
_GENERATIONS = 200


def quantity_range(system: System, stats: PathStatistics, label: int) -> Interval:
    """The least and the largest value. One that moves as the states go further is infinite."""
    size = len(system.names)
    tree = list(system.quantities.values())[label - size]
    used, low, high = sorted(states_in(tree)), stats.low.min(0), stats.high.max(0)
    spans = high - low
    unit = 10.0 ** (math.floor(math.log10(spans[label])) - _DIGITS)

    def beyond(sign: int, seen: float, reach: float) -> float:
        """How far the quantity passes what the paths have seen, up to their whole range."""

        def height(points: np.ndarray) -> np.ndarray:
            at = dict(zip(used, points[1:], strict=True))
            value = evaluate(tree, points[0], [at.get(k, points[0]) for k in range(size)])
            return np.fmin(sign * (value - seen), 1e9 * spans[label]).clip(-spans[label])

        box = np.transpose([low - reach * spans, high + reach * spans])
        found = differential_evolution(
            height,
            [(0.0, stats.times[-1]), *(system.circles.get(state, box[state]) for state in used)],
            maxiter=_GENERATIONS,
            tol=0,
            atol=1e-4 * unit,
            polish=False,
            seed=0,
            vectorized=True,
            updating="deferred",
        )
        return max(-float(found.fun), 0.0)

    def end(sign: int, seen: float) -> float:
        near, far = (beyond(sign, seen, reach) for reach in _REACHES)
        if near >= spans[label] or far > near + _SAME * spans[label]:
            return -sign * math.inf
        return sign * math.floor((sign * seen - max(near, far)) / unit + 0.01) * unit + 0.0

    return end(1, low[label]), end(-1, high[label])
