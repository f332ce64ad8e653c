"""Other starts for a search that has ended where the model does not fit."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy.stats import qmc

from torchfpk.errors import InputError
from torchfpk.fitting.adequacy import innovation_checks
from torchfpk.fitting.division import stable
from torchfpk.fitting.likelihood import Likelihood, Values
from torchfpk.fitting.ranges import Range
from torchfpk.fitting.records import Record
from torchfpk.fitting.search import TOLERANCE, Score, climb, score
from torchfpk.runtime import monitor

LOST = 2.0  # below the maximum, at the end of a search
_DOUBT = 0.01  # a p-value of the innovations
_STRAYED = 2e-3  # of the log-likelihood per observation, lost when the steps are halved
_PIECE = 600  # observations
_SCREENED, _CLIMBED = 128, 32
_AGREEING = 6  # searches that all end at one height, after which there is taken to be no other
_REACH = math.log(4)
_ROUGHLY = 0.3  # in the log-likelihood
_BETTER = 2.0
_ELSEWHERE = 20.0  # gained from the whole record's maximum, by a search that has left it


def restarted(
    likelihood: Likelihood, start: Values, best: Score
) -> Iterator[tuple[Likelihood, Score]]:
    """Ever higher maxima, each with its own filter, until the model fits at one."""
    if not (best.ranges and likelihood.model.problem.system.expressions):  # a callable is too slow
        return
    for other in _better_starts(likelihood, start, best) if _doubtful(likelihood, best) else ():
        try:
            fresh = stable(likelihood.other(division=1), other.values)
        except InputError:
            continue
        if first := score(fresh, other.values, other.ranges):
            own = climb(fresh, first, TOLERANCE, lambda _: None)
            if _height(fresh, own) > _height(likelihood, best) + _ROUGHLY:
                yield fresh, (best := own)
                if not _doubtful(fresh, best):
                    return


def _height(likelihood: Likelihood, found: Score) -> float:
    """A search may stray to where the steps are too long, and the likelihood is not the model's."""
    (finer,) = likelihood.other(division=2 * likelihood.division)([found.values])
    return min(found.log_likelihood, finer.log_likelihood)


def _doubtful(likelihood: Likelihood, best: Score) -> bool:
    seen, names = likelihood.steps.observations, likelihood.model.problem.system.names
    checks = innovation_checks(best.prediction, seen, names)
    if best.shortfall > LOST or any(check.value < _DOUBT for check in checks):
        return True
    return best.log_likelihood - _height(likelihood, best) > _BETTER + _STRAYED * len(seen.times)


def _better_starts(likelihood: Likelihood, start: Values, best: Score) -> Iterator[Score]:
    """Maxima for the beginning of the records, each higher there than `best` and those before.

    The searches begin at the best of many values within a factor of 4 of `start`.
    """
    piece, ranges = likelihood.other(_beginning(likelihood)), best.ranges
    shifts = (2 * qmc.Sobol(len(ranges), seed=0).random(_SCREENED) - 1) * _REACH
    trials = sorted((_moved(start, ranges, own) for own in shifts), key=lambda v: -_merit(piece, v))
    top, heights = -math.inf, list[float]()
    for k, values in enumerate([best.values, *trials[:_CLIMBED]]):
        monitor.report("restarts", k / (_CLIMBED + 1))
        if len(heights) >= _AGREEING and np.ptp(heights) < _BETTER:
            return
        if first := score(piece, values, ranges):
            found = climb(piece, first, _ROUGHLY, lambda _: None)
            heights.append(_height(piece, found))
            if heights[-1] > top + _BETTER:
                top = heights[-1]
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
