"""The levels that a path reaches before a condition has ever held."""

import numpy as np
import torch
from torch import Tensor

from torchfpk.expressions.algebra import Sum
from torchfpk.paths.clock import Clock
from torchfpk.problem import System
from torchfpk.rare.peaks import PathPeaks, PeakFinder


class RacingFinder:
    """As a `PeakFinder`, for which a path ends once `margin` has reached zero.

    If both happen within one step, the level is left in doubt, and a shorter step settles it.
    """

    def __init__(
        self,
        system: System,
        quantity: Sum,
        levels: np.ndarray,
        marks: np.ndarray,
        like: Tensor,
        clock: Clock,
        margin: Sum,
    ) -> None:
        steps, self._marks = np.arange(clock.steps + 1), marks
        self._own = PeakFinder(system, quantity, levels, steps, like, clock)
        self._other = PeakFinder(system, margin, np.zeros(1), steps, like, clock)
        self.rough = sorted({*self._own.rough, *self._other.rough})
        self.values = self._own.values + self._other.values

    def __call__(self, starts: Tensor, increments: Tensor, generator: torch.Generator) -> PathPeaks:
        own = self._own(starts, increments, generator)
        near, last = torch.from_numpy(own.paths).to(starts.device), own.passed.shape[1] - 1
        if not len(near):
            return own._replace(passed=(none := own.passed[:, self._marks]), possible=none)
        other = self._other(starts[:, near], increments[..., near], generator)
        # The first step by whose end the condition has held, and the first by which it may have.
        held, perhaps = np.full((2, len(near), 1), last + 1)
        held[other.paths, 0], perhaps[other.paths, 0] = ((a == 0).sum(1) for a in other[1:3])
        undefined = own.undefined & (held[:, 0] > last)
        undefined[other.paths] |= other.undefined & (held[other.paths, 0] > last)

        def until(counts: np.ndarray, step: np.ndarray, begun: np.ndarray) -> np.ndarray:
            return np.take_along_axis(counts, np.minimum(self._marks, step.clip(0)), 1) * begun

        passed = until(own.passed, perhaps - 1, perhaps > 0)
        return PathPeaks(own.paths, passed, until(own.possible, held, held > 0), undefined)
