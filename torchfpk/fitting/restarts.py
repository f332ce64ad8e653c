"""Other starts for a search that has ended where the model does not fit."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy.stats import qmc

from torchfpk.errors import InputError
from torchfpk.fitting.likelihood import Likelihood, Values
from torchfpk.fitting.ranges import Range
from torchfpk.fitting.records import Record
from torchfpk.fitting.search import Score, climb, score

_PIECE = 600  # observations
_SCREENED, _CLIMBED = 128, 8
_REACH = math.log(4)
_ROUGHLY = 0.3  # in the log-likelihood
_BETTER = 2.0
_ELSEWHERE = 20.0  # gained from the whole record's maximum, by a search that has left it


def better_starts(likelihood: Likelihood, start: Values, best: Score) -> Iterator[Score]:
    """Maxima for the beginning of the records, each higher there than `best` and those before.

    The searches begin at the best of many values within a factor of 4 of `start`.
    """
    piece, ranges = likelihood.other(_beginning(likelihood)), best.ranges
    shifts = (2 * qmc.Sobol(len(ranges), seed=0).random(_SCREENED) - 1) * _REACH
    trials = sorted((_moved(start, ranges, own) for own in shifts), key=lambda v: -_merit(piece, v))
    top = -math.inf
    for k, values in enumerate([best.values, *trials[:_CLIMBED]]):
        if first := score(piece, values, ranges):
            found = climb(piece, first, _ROUGHLY, lambda _: None)
            if found.log_likelihood > top + _BETTER:
                top = found.log_likelihood
                if k or top > first.log_likelihood + _ELSEWHERE:
                    yield found


def _beginning(likelihood: Likelihood) -> list[Record]:
    records, room = [], _PIECE
    for record in likelihood.records:
        if room > 0:
            records.append(record.part(slice(room)))
        room -= len(record.times)
    return records


def _moved(start: Values, ranges: Mapping[str, Range], shifts: np.ndarray) -> dict[str, float]:
    moved = {}
    for (name, own), shift in zip(ranges.items(), shifts.tolist(), strict=True):
        scaled = own.high == -own.low == math.inf and abs(start[name]) > own.scale / 2
        value = own.value(own.coordinate(start[name]) + shift)
        moved[name] = start[name] * math.exp(shift) if scaled else value
    return moved


def _merit(piece: Likelihood, values: Values) -> float:
    """The log-likelihood per observation if all the noises were scaled to suit, less a constant."""
    try:
        (found,) = piece([values])
    except InputError:
        return -math.inf
    if not math.isfinite(found.log_likelihood):
        return -math.inf
    return -0.5 * float(np.log(np.mean(found.standardised**2)) + np.log(found.variances).mean())
