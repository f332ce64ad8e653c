"""Means over independent replicas of the splitting, and their errors."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchfpk.rare.splitting import Stratum
from torchfpk.runtime import distributed
from torchfpk.sampling.bias import measured_order, remaining

UNSEEN = 10  # paths that may do what none did: Poisson's limit, with room for their kinship
_SURE = 2.5  # standard errors, beyond which a bias is not taken for noise
_CLEAR = 4.0  # the same, for its order to be measured
_KEPT_BYTES, _KEPT_REPLICAS = 2**28, 8  # the most, and the fewest


@dataclass(eq=False)
class Sums:
    """The sums of weights that one batch of replicas adds to, in float64."""

    events: Tensor  # (3, replicas, ...), with the step, twice the step and four times the step
    pooled: tuple[Tensor, ...] = ()  # over all the replicas, where no error is wanted
    deep_enough: bool = False  # the rarest event was common in the last stratum
    kept: list[Stratum] = field(default_factory=list)  # some of the paths, for derivatives


@dataclass(frozen=True, eq=False)
class Estimate:
    """The probabilities of some events. The first five arrays have the events' shape."""

    value: np.ndarray
    error: np.ndarray  # relative standard error; 0 where the value is
    bias: np.ndarray  # of the logarithm, from the time step
    sure_bias: np.ndarray  # the part of it that is beyond doubt
    order: np.ndarray  # the power of the step in it: measured where it is not noise
    pooled: tuple[np.ndarray, ...]  # sums, which over `chains` are means
    replicas: int
    freedom: float  # the degrees of freedom of the errors
    chains: int
    unseen: float  # an upper limit for an event that no path was in

    def rows(self, count: int) -> "Estimate":
        """That of the first rows of events (rows, levels)."""
        arrays = {name: a[:count] for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        pooled = tuple(each[:count] if each.ndim == 2 else each for each in self.pooled)
        return replace(self, **arrays, pooled=pooled)  # type: ignore[arg-type]


class Totals:
    """Running sums over replicas, each of which counts in proportion to its chains."""

    def __init__(self, empty: Sums) -> None:
        moments = empty.events.new_zeros(3, 4, *empty.events.shape[2:])
        self._sums = [moments.new_zeros(4), moments, *empty.pooled]
        self._unseen = 1.0
        self.kept: list[tuple[int, list[Stratum]]] = []  # by batch, with its number of replicas

    def add(self, tally: Sums, chains: int, deepest: float, work: int) -> None:
        """Count a batch. It is counted whole or not at all, whenever Ctrl-C comes."""
        fine, coarse, coarsest = tally.events
        sums, replicas = torch.stack([fine, coarse, coarse - fine, coarsest]), len(fine)
        sizes = sums.new_tensor([replicas, replicas * chains, replicas * chains**2, work])
        moments = torch.stack([sums.sum(1), sums.sum(1) * chains, sums.square().sum(1)])
        self._sums = [
            a + b for a, b in zip(self._sums, [sizes, moments, *tally.pooled], strict=True)
        ]
        self._unseen = min(self._unseen, deepest * UNSEEN / (replicas * chains))
        held = sum(each.inputs.nbytes for _, strata in self.kept for each in strata)
        if tally.kept and (held < _KEPT_BYTES or sum(n for n, _ in self.kept) < _KEPT_REPLICAS):
            self.kept.append((replicas, tally.kept))

    def read(self, order: float) -> tuple[Estimate | None, int]:
        """Over all the ranks: the estimate, if two replicas are in, and the paths integrated.

        `order` is that of the bias, unless the three steps show a lower one.
        """
        sizes, moments, *pooled = (distributed.total(s.clone()).cpu().numpy() for s in self._sums)
        replicas, chains, squared_chains, work = sizes
        unseen = -float(distributed.largest(self._sums[0].new_tensor(-self._unseen)))
        if replicas < 2:
            return None, int(work)
        # Each replica's own residual is used: a small one scatters more than its size would say.
        means, freedom = moments[0] / chains, chains**2 / squared_chains - 1
        residuals = moments[2] - 2 * means * moments[1] + means**2 * squared_chains
        fine, coarse, change, _ = residuals.clip(0) / squared_chains / freedom  # variances
        value, seen = means[0], means[0] > 0
        first = np.where(seen, value, 1.0)
        error = np.sqrt(fine) / first
        # Where no path is in the event at twice the step, half a path is taken to be.
        second = np.maximum(means[1], first * np.maximum(error**2 / 2, 1e-6))
        coarse = np.where(means[1] > 0, coarse, second**2)
        shared = (fine + coarse - change) / (first * second) * (means[1] > 0)
        noise = np.sqrt((error**2 + coarse / second**2 - shared).clip(0))
        apart = np.log(second / first) * seen
        beyond_noise = (np.abs(apart) - _SURE * noise).clip(0)
        further = np.log(np.maximum(means[3], 1e-6 * second) / second)
        # The further change is about twice as noisy. Among many events, chance must lower no order.
        clear = (np.abs(apart) > _CLEAR * noise) & (further * apart > 0)
        shown = measured_order(np.abs(further) + 2 * _SURE * noise, np.abs(apart), order)
        orders = np.where(clear, shown, order)
        bias = remaining(np.abs(apart), orders)
        # Four times the step is too long for its leading term alone, so an order that it shows
        # may overstate the bias threefold, as it does for a stiffening spring.
        sure = np.maximum(remaining(beyond_noise, order), remaining(beyond_noise, orders) / 3)
        counts = int(replicas), float(freedom), int(chains), unseen
        return Estimate(value, error, bias, sure, orders, tuple(pooled), *counts), int(work)
