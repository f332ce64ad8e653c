"""The steps that the filter takes through some records."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchfpk import limits
from torchfpk.fitting.records import Record, joined
from torchfpk.problem import System

MOST_STEPS = 5e7
_SAME_LENGTH = 1e-8  # relative; the intervals of an even record differ by rounding
_HAIR = 1e-13  # of the time, within which a breakpoint is taken to be at an observation


@dataclass(frozen=True)
class TimeScales:
    """Those of some records."""

    shortest: float  # of the intervals, but for the shortest thousandth
    usual: float
    mean: float  # with the gaps, and no less than `usual`
    end: float

    @classmethod
    def of(cls, records: Sequence[Record]) -> "TimeScales":
        intervals = np.concatenate([np.diff(np.r_[0, record.times]) for record in records])
        intervals = intervals[intervals > 0]
        shortest, usual = np.quantile(intervals, [1e-3, 0.5], method="lower").tolist()
        end = max(float(record.times[-1]) for record in records)
        return cls(max(shortest, 1e-6 * usual), usual, max(usual, float(intervals.mean())), end)


@dataclass(frozen=True, eq=False)
class FilterSteps:
    """Each step ends at one of `times`. One of length 0 begins a record."""

    times: np.ndarray
    lengths: np.ndarray
    seen: np.ndarray  # (steps + 1,): the observations before each step
    observations: Record  # of all the records
    firsts: np.ndarray  # (records + 1,): the observations before each record


def plan_steps(
    records: Sequence[Record], system: System, longest: float, division: int
) -> FilterSteps:
    """Steps of about `longest` at most, that land on every observation, each cut in `division`."""
    end = max(float(record.times[-1]) for record in records)
    remedy = "Shift the record's times to begin near 0, or remove the model's fastest scale."
    work = sum(record.times[-1] / longest for record in records) * division
    limits.require(work, MOST_STEPS, "steps of the filter", remedy)
    breakpoints = system.breakpoints(end, longest)
    times, lengths, counts = [], [], []
    for record in records:
        marks = np.unique(np.r_[0, record.times])
        inner = breakpoints[breakpoints < marks[-1]]
        after = np.searchsorted(marks, inner)
        apart = np.minimum(marks[after] - inner, inner - marks[after - 1]) > _HAIR * inner
        marks = np.union1d(marks, inner[apart])
        parts = np.ceil(np.diff(marks) / (1.25 * longest)).astype(int) * division
        places = np.r_[0, parts.cumsum()]
        times.append(np.interp(np.arange(places[-1] + 1), places, marks))
        rounded = np.exp((np.log(np.diff(marks)) / _SAME_LENGTH).round() * _SAME_LENGTH)
        lengths.append(np.r_[0, np.repeat(rounded / parts, parts)])
        at = places[np.searchsorted(marks, record.times)]
        counts.append(np.bincount(at, minlength=places[-1] + 1))
    return FilterSteps(
        np.concatenate(times),
        np.concatenate(lengths),
        np.r_[0, np.concatenate(counts).cumsum()],
        joined(records),
        np.cumsum([0, *(len(record.times) for record in records)]),
    )
