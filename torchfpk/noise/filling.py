"""A noise's integral B at times within the steps, from its law given what has been drawn.

A straight line between two steps would lose variance. Here the time that lies farthest from all
known ones comes next. It splits a span in two, and the shorter part is drawn from its Gaussian law
given the increments over that span and its neighbours (Vecchia, 1988; Norros, Mannersalo and Wang,
1999). That is exact for white noise. The steps' own increments never change.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from torchfpk.noise.base import Noise

_NEIGHBOURS = 12  # spans on either side
_LAGS, _RANGE = 256, 16  # of a table of B's variance, and the ratio of its lengths
_SHORT = 1e-3  # of the gap between two intervals
_NUGGET = 1e-6  # of each increment's variance; those of a smooth noise are nearly dependent

_Variance = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Splitting:
    """Spans that are split at once, since they are far apart.

    A span's increment is kept in the row of the knot at which it begins. The shorter part is the
    `weights` times the rows `given`, plus `deviations` times a normal. The longer has the rest.
    """

    whole: np.ndarray  # (spans,)
    shorter: np.ndarray
    longer: np.ndarray
    given: np.ndarray  # (spans, neighbours)
    weights: np.ndarray
    deviations: np.ndarray  # (spans,)


def splittings(noise: Noise, places: np.ndarray, dt: float) -> list[Splitting]:
    """In their order, for knots at increasing `places` in steps, among them every whole number."""
    known = places % 1 == 0
    if known.all():
        return []
    reach = 0 if noise.white else _NEIGHBOURS
    variance = _variance(noise, np.diff(places).min(), min(2 * reach + 1, places[-1]), dt)
    found = []
    for farthest in _rounds(places, known):
        for new in (farthest[first :: reach + 1] for first in range(min(reach + 1, len(farthest)))):
            found.append(_splitting(places, np.flatnonzero(known), new, reach, variance))
            known[new] = True
    return found


def _rounds(places: np.ndarray, known: np.ndarray) -> Iterator[np.ndarray]:
    """The knots that are about as far from those known as any, and at most one in a span."""
    while not known.all():
        (new,), ends = np.nonzero(~known), places[known]
        span = np.searchsorted(ends, places[new]) - 1
        distance = np.minimum(places[new] - ends[span], ends[span + 1] - places[new])
        order = np.lexsort((-distance, span))
        best = order[np.diff(span[order], prepend=-1) > 0]
        yield new[best[distance[best] >= distance.max() / 4]]


def _splitting(
    places: np.ndarray, known: np.ndarray, new: np.ndarray, reach: int, variance: _Variance
) -> Splitting:
    span = np.searchsorted(known, new) - 1
    whole, count = known[span], min(2 * reach + 1, len(known) - 1)
    window = known[(span - reach).clip(0, len(known) - 1 - count)[:, None] + np.arange(count + 1)]
    first, last = places[whole], places[known[span + 1]]
    early = places[new] - first <= last - places[new]
    # The shorter part is the last of these increments.
    starts = np.c_[places[window[:, :-1]], np.where(early, first, places[new])]
    stops = np.c_[places[window[:, 1:]], np.where(early, places[new], last)]
    covariance, scale = _of_disjoint(starts, stops, variance), np.sqrt(variance(stops - starts))
    covariance[:, range(count + 1), range(count + 1)] = scale**2
    lengths = np.sort([places[new] - first, last - places[new], last - first], axis=0)
    own = np.arange(len(new)), (window == whole[:, None]).argmax(1), -1
    covariance[own] = covariance.swapaxes(1, 2)[own] = [0.5, -0.5, 0.5] @ variance(lengths)
    correlation = covariance / scale[:, :, None] / scale[:, None]
    among, target = correlation[:, :-1, :-1], correlation[:, :-1, -1]
    # The true matrix is semi-definite, so a negative eigenvalue shows how well this one is known.
    nugget = _NUGGET - 4 * np.linalg.eigvalsh(correlation)[:, :1, None].clip(max=0)
    weights = np.linalg.solve(among + nugget * np.eye(count), target[..., None])[..., 0]
    # For a smooth noise nothing is left, and rounding can take it below that.
    left = (1 - np.einsum("ni,nij,nj->n", weights, among, weights)).clip(0)
    return Splitting(
        whole,
        np.where(early, whole, new),
        np.where(early, new, whole),
        window[:, :-1],
        weights * scale[:, -1:] / scale[:, :-1],
        np.sqrt(left) * scale[:, -1],
    )


def _of_disjoint(starts: np.ndarray, stops: np.ndarray, variance: _Variance) -> np.ndarray:
    """The covariances of the increments over intervals that do not overlap, (sets, n, n).

    Those of short ones far apart would be lost to rounding, and are in proportion to their lengths.
    """
    gaps = (starts[:, :, None] - stops[:, None]).clip(0)
    gaps, lengths = gaps + gaps.swapaxes(1, 2), (stops - starts)[:, :, None]
    a = np.maximum(lengths, _SHORT * gaps)
    b, shares = a.swapaxes(1, 2), lengths / a
    inner = variance(gaps + a)
    found = variance(gaps + a + b) + variance(gaps) - inner - inner.swapaxes(1, 2)
    return found / 2 * shares * shares.swapaxes(1, 2)


@lru_cache(maxsize=16)
def _variance(noise: Noise, shortest: float, longest: float, dt: float) -> _Variance:
    """That of B's increment over lengths in steps.

    A smooth noise needs nearly all its digits. So it is tabulated densely, range by range.
    """
    from scipy.interpolate import make_interp_spline

    lengths, values, unit = list[np.ndarray](), list[np.ndarray](), longest / _LAGS
    while not lengths or lengths[-1][0] > shortest:
        covariance = noise.covariance(_LAGS - 1, unit * dt)
        sums = np.cumsum(2 * np.cumsum(covariance) - covariance[0])
        lengths.append(unit * np.arange(_LAGS // _RANGE + 1, _LAGS + 1))
        values.append(sums[_LAGS // _RANGE :])
        unit /= _RANGE
    spline = make_interp_spline(
        *(np.log(np.concatenate(each[::-1])) for each in (lengths, values)), 5
    )
    return lambda lengths: np.exp(spline(np.log(lengths.clip(shortest)))) * (lengths > 0)
