"""The uniform time grid of the paths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_LANDED = 1e-6  # of a step


@dataclass(frozen=True)
class Clock:
    """`steps` equal steps up to `end`. The paths are recorded at every `stride`-th, from 0."""

    end: float
    steps: int
    stride: int = 1

    @property
    def dt(self) -> float:
        return self.end / self.steps

    @property
    def records(self) -> int:
        return self.steps // self.stride + 1

    @property
    def record_steps(self) -> range:
        return range(0, self.steps + 1, self.stride)

    @property
    def record_times(self) -> np.ndarray:
        return np.arange(self.records) * self.stride / self.steps * self.end

    def bracket(self, time: float) -> tuple[int, float]:
        """The record before a time, and the fraction of the way from it to the next."""
        place = time / (self.dt * self.stride)
        index = min(int(place), self.records - 2)
        return index, place - index

    def nearest_record(self, time: float) -> int:
        return min(round(time / (self.dt * self.stride)), self.records - 1)

    def finer(self, factor: int) -> "Clock":
        return Clock(self.end, self.steps * factor, self.stride)

    def coarser(self, factor: int) -> "Clock":
        return Clock(self.end, self.steps // factor)


def landing_clock(times: Sequence[float], dt: float, fewest: int = 1, multiple: int = 1) -> Clock:
    """Steps of at most `dt` up to the last time, which land on as many of the others as pays.

    Exact noise needs equal steps, so a time that is missed costs a clock of its own.
    """
    end = max(times)
    fewest = max(math.ceil(end / dt - 1e-9), fewest)
    counts = np.arange(fewest, min(2 * fewest, fewest + 2000) + 1)
    counts = counts[counts % multiple == 0]
    places = np.outer(counts, times) / end
    missed = np.abs(places - places.round()) >= _LANDED
    return Clock(end, int(counts[(counts + (places * missed).sum(1)).argmin()]))


def landings(clock: Clock, times: Sequence[float]) -> dict[int, float]:
    """The times that a clock lands on, by their steps."""
    places = {time: time * clock.steps / clock.end for time in times}
    return {round(at): time for time, at in places.items() if abs(at - round(at)) < _LANDED}


def brackets(times: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each time, the known time before it, and the fraction of the way to the next."""
    place = np.interp(times, known, np.arange(len(known))).round(9)
    before = np.minimum(place.astype(int), len(known) - 2)
    return before, place - before
