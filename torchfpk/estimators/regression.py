"""A guess at the states that are not observed, from those that are."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfpk.grid import pair_block
from torchfpk.paths.clock import Clock
from torchfpk.problem import System
from torchfpk.sampling.statistics import PathStatistics

# Standard deviations. A guess of exactly 0 could sit on a formula's 0/0; but under a mirror no odd
# fit can undo the offset, so it must be far below the sampling error.
_ASIDE = 1e-6


class Regression:
    """The linear regression of the `hidden` states on the `observed`, at each record.

    Nothing is linear in an angle: a periodic state explains no other, and its guess is a constant.
    What the guess misses is estimated, so any guess gives the same equation.
    """

    def __init__(
        self,
        system: System,
        observed: tuple[int, ...],
        hidden: Sequence[int],
        stats: PathStatistics,
        device: torch.device,
    ) -> None:
        self._observed, self._hidden = observed, list(hidden)
        self._records = Clock(float(stats.times[-1]), len(stats.times) - 1)
        shown, hidden = list(observed), list(hidden)
        straight = np.array([state not in system.circles for state in range(len(system.names))])
        # Once every path has escaped there are no statistics, and there is no mass to move.
        mean, std = np.nan_to_num(stats.mean), np.nan_to_num(stats.std)
        covariance = np.nan_to_num(stats.covariance) * np.outer(straight, straight)
        mean = np.where(straight, mean, mean[0])
        unit = np.where(std > 0, std, 1.0)[:, None, shown]
        correlation = pair_block(covariance, observed) / unit / unit.transpose(0, 2, 1)
        cross = covariance[:, hidden][:, :, shown]
        slopes = (cross / unit) @ np.linalg.pinv(correlation, 1e-8, hermitian=True) / unit
        guess = (mean + _ASIDE * np.median(std, axis=0))[:, hidden, None]
        intercept = guess - slopes @ mean[:, shown, None]
        self._table = torch.tensor(np.concatenate([slopes, intercept], axis=-1), device=device)
        self._unread = torch.tensor(mean[-1], device=device).unbind()

    def at_records(self, records: slice, position: Tensor) -> list[Tensor]:
        """All states from positions (records, d, paths) in float64. Those unread are constants."""
        weights = self._table[records]
        guesses = torch.baddbmm(weights[..., -1:], weights[..., :-1], position)
        return self._states(position.transpose(0, 1), guesses.transpose(0, 1))

    def at_time(self, time: float, position: Tensor) -> list[Tensor]:
        """The same between records, from positions (d, ...)."""
        index, fraction = self._records.bracket(time)
        weights = self._table[index].lerp(self._table[index + 1], fraction)
        guesses = torch.addmm(weights[:, -1:], weights[:, :-1], position.flatten(1))
        return self._states(position, guesses.unflatten(1, position.shape[1:]))

    def _states(self, position: Tensor, guesses: Tensor) -> list[Tensor]:
        states = dict(zip((*self._observed, *self._hidden), (*position, *guesses), strict=True))
        return [
            states[state] if state in states else constant.expand(position.shape[1:])
            for state, constant in enumerate(self._unread)
        ]
