"""What a pass of the filter is given. It takes several sets of parameters, one to a lane."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchfpk.fitting.kalman import NODES, Belief, NoiseStep
from torchfpk.fitting.kicks import ModeBank, noise_steps
from torchfpk.fitting.steps import FilterSteps
from torchfpk.problem import System

_TABLE_VALUES = 2**17  # in a lane's tables for one stretch
_LONGEST_STRETCH = 2**14  # steps, after which Ctrl-C is heard


@dataclass(frozen=True, eq=False)
class Lane:
    """A system, with one Gaussian of its start."""

    system: System
    bank: ModeBank
    errors: np.ndarray  # (states,): the variance of each one's sensor
    component: int = 0

    def start(self) -> Belief:
        law, size, modes = self.system.initial, len(self.errors), len(self.bank.rates)
        others = (np.zeros(shape) for shape in ((modes, 1), (size, modes), (modes, modes)))
        return Belief(law.means[self.component, :, None], law.covariances[self.component], *others)

    def periods(self) -> np.ndarray:
        """(states, 2): each state's period and its inverse, or zeros."""
        found = np.zeros((len(self.errors), 2))
        for state, (low, high) in self.system.circles.items():
            found[state] = high - low, 1 / (high - low)
        return found


class Filtered(NamedTuple):
    """What a pass finds in one lane."""

    innovations: np.ndarray
    variances: np.ndarray
    last: Belief


class Stretch(NamedTuple):
    """Consecutive steps, with their tables."""

    first: int
    kinds: np.ndarray  # each step's row of `lengths` and `noise`
    nodes: np.ndarray  # (steps, NODES): the times
    lengths: np.ndarray
    noise: NoiseStep


def stretches(lanes: Sequence[Lane], steps: FilterSteps) -> Iterator[Stretch]:
    """Uneven steps each need a table of their own, so they come a few at a time."""
    kicks, modes = NODES * len(lanes[0].bank.white), len(lanes[0].bank.rates)
    rows, first = max(16, _TABLE_VALUES // (kicks * (2 * modes + kicks) + 2 * modes)), 0
    tabled, noise = np.empty(0), None
    while first < len(steps.times):
        own = steps.lengths[first : first + _LONGEST_STRETCH]
        lengths, earliest = np.unique(own, return_index=True)
        if len(lengths) > rows:
            own = own[: np.partition(earliest, rows)[rows]]
            lengths = np.unique(own)
        if noise is None or not np.isin(lengths, tabled).all():
            tabled, tables = lengths, noise_steps([lane.bank for lane in lanes], lengths)
            noise = NoiseStep(*map(np.ascontiguousarray, tables))
        ends = steps.times[first : first + len(own)]
        starts = np.where(own > 0, steps.times[np.arange(first - 1, first + len(own) - 1)], 0)
        nodes = np.c_[starts, (starts + ends) / 2, ends]
        yield Stretch(first, np.searchsorted(tabled, own), nodes, tabled, noise)
        first += len(own)
