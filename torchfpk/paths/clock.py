"""The uniform time grid of the paths."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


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

    def steps_after(self, times: Iterable[float]) -> dict[int, list[tuple[int, float]]]:
        """For each step, the times that lie in the step before it: their number, and how far in."""
        due: dict[int, list[tuple[int, float]]] = {}
        for number, time in enumerate(times):
            step, fraction = Clock(self.end, self.steps).bracket(time)
            due.setdefault(step + 1, []).append((number, fraction))
        return due

    def nearest_record(self, time: float) -> int:
        return min(round(time / (self.dt * self.stride)), self.records - 1)
