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

    @property
    def rows(self) -> np.ndarray:
        """For each move, the look that it ends at, or -1."""
        rows = np.full(len(self.schedule.lengths), -1)
        rows[self.schedule.arrivals[list(self.looks)]] = np.arange(len(self.looks))
        return rows
