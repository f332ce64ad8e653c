"""What a walk along the paths is to do, whichever form does it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchfpk.paths.edges import Edge
from torchfpk.paths.memory import Memory
from torchfpk.paths.schedule import Schedule
from torchfpk.problem import System


@dataclass(frozen=True, eq=False)
class Route:
    """A form is called with starts (n, paths), increments (noises, steps, paths), and `out`.

    It fills `out` (1 + memories, looks, states, paths) with the states and each scaled tangent.
    It returns the last state (n, paths) or, if `watched`, what `scheme.watch` saw (1 + 2n, paths).
    """

    system: System
    schedule: Schedule
    edges: tuple[Edge, ...]
    looks: tuple[int, ...]  # increasing steps
    states: tuple[int, ...]  # distinct
    memories: Mapping[int, Memory]  # of the noises whose tangents are wanted
    watched: bool

    def __post_init__(self) -> None:
        # Machine code would leave rows of `out` unwritten, or write beyond it.
        steps, size = len(self.schedule.arrivals) - 1, len(self.system.names)
        if (np.diff([-1, *self.looks, steps + 1]) <= 0).any():
            raise ValueError(f"The steps to look at must increase, from 0 to {steps}.")
        if len(set(self.states) & set(range(size))) < len(self.states):
            raise ValueError(f"The states must be distinct, from 0 to {size - 1}.")
        if self.memories and self.states != tuple(range(size)):
            raise ValueError("Tangents need every state.")

    @property
    def rows(self) -> np.ndarray:
        """For each move, the look that it ends at, or -1."""
        rows = np.full(len(self.schedule.lengths), -1)
        rows[self.schedule.arrivals[list(self.looks)]] = np.arange(len(self.looks))
        return rows
