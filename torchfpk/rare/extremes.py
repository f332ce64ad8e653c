"""Paths towards both ends of each observed state at each snapshot."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchfpk.paths.clock import Clock, brackets
from torchfpk.problem import System
from torchfpk.rare import coordinates
from torchfpk.rare.inputs import Inputs
from torchfpk.rare.splitting import STATES, ReactionCoordinates, Stratum
from torchfpk.sampling.integrator import Integrator

_EXPLORING = 0.3  # the share of the paths that is not led by a snapshot
_CLEARLY = 1.3  # times the median, below which a larger error may be chance
_LEAST = 0.25  # of its first share, which a coordinate always keeps
_CHAINS = 32  # of a replica, for each end at each snapshot
_MOST_CHAINS = 1024


class Ends:
    """Reaction coordinates towards the ends of some states, down to a probability of `depth`."""

    def __init__(
        self,
        system: System,
        observed: Sequence[int],
        snapshots: Sequence[float],
        depth: float,
        like: Tensor,
        clock: Clock,
    ) -> None:
        self.system, self.clock = system, clock
        self._snapshots, self._depth = np.array(snapshots), depth
        self._open = [state for state in observed if state not in system.circles]
        self._watched = coordinates.watched(system, self._open)
        nearest = [clock.nearest_record(time) for time in snapshots]
        records = sorted(
            {*nearest, *coordinates.sparse(torch.arange(clock.records, device="cpu")).tolist()}
        )
        self._leading = [records.index(record) for record in nearest]
        steps = [record * clock.stride for record in records]
        self._for_scores = Integrator(system, clock, like, steps, self._watched)
        self._integrator = cache(lambda own, steps: Integrator(system, own, like, steps, observed))
        led = 2 * len(self._open) * len(snapshots)
        others = len(self._watched) - len(self._open)
        exploring = 2 * len(self._open) * coordinates.WINDOWS + coordinates.count_excursions(
            system, others
        )
        shares = np.r_[
            np.full(led, (1 - _EXPLORING) / led), np.full(exploring, _EXPLORING / exploring)
        ]
        self.coordinates, self._even = ReactionCoordinates(self._scores, shares, depth), shares
        self.chains = min(_CHAINS * max(led, 4), _MOST_CHAINS)
        self.values = (clock.steps + 1) * len(self._watched) + 2 * STATES * len(shares)

    def favour(self, needs: np.ndarray) -> None:
        """Scale the shares by `needs`, (snapshots, the upper ends and then the lower ones)."""
        if needs.any():
            needs = needs.clip(_CLEARLY * np.median(needs))
            factors = (
                np.r_[needs.ravel(), np.tile(needs.max(0), coordinates.WINDOWS)] / needs.mean()
            )
            shares = self.coordinates.shares.copy()
            shares[: len(factors)] *= factors
            shares = np.maximum(shares / shares.sum(), _LEAST * self._even)
            self.coordinates = replace(self.coordinates, shares=shares)

    def positions(
        self, source: Inputs, stratum: Stratum, times: np.ndarray, coarser: int = 1
    ) -> Tensor:
        """The observed states, (times, states, paths). `coarser` multiplies the step."""
        clock, inputs = self.clock.coarser(coarser), stratum.inputs
        before, fraction = brackets(times, np.linspace(0, clock.end, clock.steps + 1))
        needed = np.union1d(before, before + 1)
        integrator = self._integrator(clock, tuple(needed.tolist()))
        found = integrator(source.starts(inputs), source.increments(inputs)).states
        return _between(found, np.searchsorted(needed, before), fraction)

    def _scores(self, source: Inputs, inputs: Tensor) -> Tensor:
        states = self._for_scores(source.starts(inputs), source.increments(inputs)).states
        own, others = states.tensor_split([len(self._open)], dim=1)
        both = torch.cat([own, -own], dim=1)
        led = both[self._leading].flatten(0, 1)
        ends = coordinates.excursions(self.system, source, inputs, others)
        scores = torch.cat([led, coordinates.window_peaks(both).flatten(0, 1), ends])
        return scores.nan_to_num_(torch.inf, torch.inf)


def _between(found: Tensor, before: np.ndarray, fraction: np.ndarray) -> Tensor:
    """Straight lines between rows. Next to an escape, the nearer row is taken."""
    share = found.new_tensor(fraction[:, None, None])
    rows = torch.tensor(before, device=found.device)
    first, second = found.index_select(0, rows), found.index_select(0, rows + 1)
    if found[-1].isfinite().all():
        return first.lerp_(second, share)
    nearer = torch.where(share < 0.5, first, second)
    return torch.where(second.isfinite(), first.lerp(second, share), nearer)
