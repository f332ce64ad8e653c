"""Paths towards both ends of each observed state at each snapshot, and their histograms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchfpk.grid import Grid
from torchfpk.paths.clock import Clock
from torchfpk.problem import System
from torchfpk.rare import ways
from torchfpk.rare.inputs import Inputs
from torchfpk.rare.replicas import Estimate, Tally
from torchfpk.rare.splitting import STATES, Stratum, Ways
from torchfpk.rare.steps import brackets, doubled, walker, weak_order

BINS = 2  # of a marginal's histogram, per cell of the grid
_EXPLORING = 0.3  # the share of the paths that is not led by a snapshot
_CLEARLY = 1.3  # times the median, below which a larger error may be chance
_LEAST = 0.25  # of its first share, which a way always keeps
_CHAINS = 32  # of a replica, for each end at each snapshot
_MOST_CHAINS = 1024


class Ends:
    """The ways to the ends of some states, down to a probability of `depth`."""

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
        self._watched = ways.watched(system, self._open)
        nearest = [clock.nearest_record(time) for time in snapshots]
        looks = sorted({*nearest, *ways.sparse(torch.arange(clock.records, device="cpu")).tolist()})
        self._leading = [looks.index(record) for record in nearest]
        self._glance = walker(system, clock, like, (k * clock.stride for k in looks), self._watched)
        self._walker = cache(
            lambda steps, looks: walker(system, Clock(clock.end, steps), like, looks, observed)
        )
        led = 2 * len(self._open) * len(snapshots)
        others = len(self._watched) - len(self._open)
        exploring = 2 * len(self._open) * ways.WINDOWS + ways.count_excursions(system, others)
        shares = np.r_[
            np.full(led, (1 - _EXPLORING) / led), np.full(exploring, _EXPLORING / exploring)
        ]
        self.ways, self._even = Ways(self._scores, shares, depth), shares
        self.chains = min(_CHAINS * max(led, 4), _MOST_CHAINS)
        self.values = (clock.steps + 1) * len(self._watched) + 2 * STATES * len(shares)

    def favour(self, needs: np.ndarray) -> None:
        """Scale the shares by `needs`, (snapshots, the upper ends and then the lower ones)."""
        if needs.any():
            needs = needs.clip(_CLEARLY * np.median(needs))
            factors = np.r_[needs.ravel(), np.tile(needs.max(0), ways.WINDOWS)] / needs.mean()
            shares = self.ways.shares.copy()
            shares[: len(factors)] *= factors
            shares = np.maximum(shares / shares.sum(), _LEAST * self._even)
            self.ways = replace(self.ways, shares=shares)

    def positions(
        self, source: Inputs, stratum: Stratum, times: np.ndarray, coarse: bool = False
    ) -> Tensor:
        """The observed states at some times, (times, states, paths). `coarse` doubles the step."""
        increments = source.increments(stratum.inputs)
        increments = doubled(increments) if coarse else increments
        steps, end = increments.shape[1], self.clock.end
        before, fraction = brackets(times, np.linspace(0, end, steps + 1))
        needed = np.union1d(before, before + 1)
        found = self._walker(steps, tuple(needed.tolist()))(
            source.starts(stratum.inputs), increments
        )
        return _between(found, np.searchsorted(needed, before), fraction)

    def _scores(self, source: Inputs, inputs: Tensor) -> Tensor:
        states = self._glance(source.starts(inputs), source.increments(inputs))
        own, others = states.tensor_split([len(self._open)], dim=1)
        both = torch.cat([own, -own], dim=1)
        led = both[self._leading].flatten(0, 1)
        ends = ways.excursions(self.system, source, inputs, others)
        scores = torch.cat([led, ways.window_peaks(both).flatten(0, 1), ends])
        return scores.nan_to_num_(torch.inf, torch.inf)


@dataclass(frozen=True, eq=False)
class Axis:
    """What the paths say of one state: T dense times, S snapshots, n nodes, E = BINS (n - 1) + 1.

    Bins lie between the edges. Before them are the escapes to minus infinity and the rest that is
    below the box, and after them the rest that is above it and the escapes to plus infinity.
    """

    edges: np.ndarray  # (E,), from the first node to the last
    masses: np.ndarray  # (T, E + 3)
    squares: np.ndarray  # (T, E + 3), the sum of the squares of the weights
    upward: np.ndarray  # (T, E + 3), of the weights times the positive part of the other state
    groups: np.ndarray  # (groups, T, E + 3), the masses in independent parts
    beyond: np.ndarray  # (S, 2, E), the probability below each edge and above it
    error: np.ndarray  # (S, 2, E), relative: the standard error
    bias: np.ndarray  # (S, 2, E), relative: from the time step, beyond noise


class Histograms(Ends):
    """The events are the exceedances of the edges, (snapshots, 2, edges of one axis and the next).

    Pooled are the joint histograms at the snapshots, with a cell about each node, the weight of the
    paths that are not numbers, and then each axis's sums.
    """

    def __init__(
        self,
        system: System,
        observed: Sequence[int],
        snapshots: Sequence[float],
        depth: float,
        grid: Grid,
        times: np.ndarray,
        groups: int,
        like: Tensor,
        clock: Clock,
    ) -> None:
        super().__init__(system, observed, snapshots, depth, like, clock)
        self.order = weak_order(system, clock.dt, like)
        self.values += 12 * len(times) * len(observed)
        self._grid, self._times, self._groups, self._like = grid, times, groups, like.double()
        self._rows = np.abs(times[:, None] - self._snapshots).argmin(0)
        self._edges = {
            axis: np.linspace(nodes[0], nodes[-1], BINS * (len(nodes) - 1) + 1)
            for axis, nodes in enumerate(grid.axes)
            if axis not in grid.periodic
        }

    def empty(self, replicas: int) -> Tally:
        zeros, snapshots = self._like.new_zeros, len(self._snapshots)
        sizes = [len(edges) for edges in self._edges.values()]
        sums = (zeros(2 + self._groups, len(self._times), size + 3) for size in sizes)
        joint = zeros(snapshots, *self._grid.points)
        return Tally(zeros(2, replicas, snapshots, 2, sum(sizes)), (joint, zeros(()), *sums))

    def aim(self, estimate: Estimate) -> np.ndarray:
        """The ends with the larger errors are given more of the paths from now on."""
        wanted = (estimate.value >= self._depth / 2) & (self._snapshots > 0)[:, None, None]
        firsts = np.cumsum([0, *map(len, self._edges.values())])[:-1]
        worst = np.maximum.reduceat(estimate.error * wanted, firsts, axis=2)
        self.favour(worst[:, ::-1].reshape(len(worst), -1))
        return wanted

    def add(self, tally: Tally, source: Inputs, stratum: Stratum) -> None:
        joint, undefined, *axes = tally.pooled
        fine = self.positions(source, stratum, self._times)
        coarse = self.positions(source, stratum, self._snapshots, coarse=True)
        lost = fine[-1].isnan().any(0)
        undefined += stratum.weights @ lost.double()
        weights, first = stratum.weights * ~lost, 0
        self._add_joint(joint, fine[self._rows], weights)
        for (axis, edges), sums in zip(self._edges.items(), axes, strict=True):
            bins, size = _bins(fine[:, axis], edges), len(edges) + 3
            sums[0].scatter_add_(1, bins, weights.square().expand_as(bins))
            if fine.shape[1] == 2:
                sums[1].scatter_add_(
                    1, bins, weights * fine[:, 1 - axis].nan_to_num(0, 0, 0).relu_()
                )
            sums[2:] += _histogram(
                bins, weights, stratum.replica % self._groups, self._groups, size
            )
            for events, own in zip(
                tally.events, (bins[self._rows], _bins(coarse[:, axis], edges)), strict=True
            ):
                masses = _histogram(own, weights, stratum.replica, len(events), size)
                columns = slice(first, first + len(edges))
                events[:, :, 0, columns] += masses.cumsum(2)[..., 1:-2]
                events[:, :, 1, columns] += masses.flip(2).cumsum(2).flip(2)[..., 2:-1]
            first += len(edges)

    def read(self, estimate: Estimate) -> tuple[np.ndarray, float, dict[int, Axis]]:
        """The joint masses, the probability of leaving the domain, and each open axis."""
        joint, undefined, *pooled = (sums / estimate.chains for sums in estimate.pooled)
        axes, first = {}, 0
        for (axis, edges), sums in zip(self._edges.items(), pooled, strict=True):
            columns = slice(first, first := first + len(edges))
            events = (a[..., columns] for a in (estimate.value, estimate.error, estimate.sure_bias))
            squares = sums[0] / estimate.chains
            axes[axis] = Axis(edges, sums[2:].sum(0), squares, sums[1], sums[2:], *events)
        return joint, float(undefined), axes

    def _add_joint(self, joint: Tensor, positions: Tensor, weights: Tensor) -> None:
        grid, cells, inside = self._grid, torch.zeros_like(positions[:, 0]).long(), weights > 0
        for axis, (nodes, step) in enumerate(zip(grid.axes, grid.spacing, strict=True)):
            place = ((positions[:, axis] - nodes[0]) / step).round_()
            if axis in grid.periodic:
                place = place.remainder_(len(nodes))
            inside = inside & (place >= 0) & (place < len(nodes))
            cells = cells * len(nodes) + place.nan_to_num_(0).clamp_(0, len(nodes) - 1).long()
        joint.flatten(1).scatter_add_(1, cells, weights * inside)


def _between(found: Tensor, before: np.ndarray, fraction: np.ndarray) -> Tensor:
    """Straight lines between rows. Next to an escape, the nearer row is taken."""
    share = found.new_tensor(fraction[:, None, None])
    rows = torch.tensor(before, device=found.device)
    first, second = found.index_select(0, rows), found.index_select(0, rows + 1)
    if found[-1].isfinite().all():
        return first.lerp_(second, share)
    nearer = torch.where(share < 0.5, first, second)
    return torch.where(second.isfinite(), first.lerp(second, share), nearer)


def _bins(values: Tensor, edges: np.ndarray) -> Tensor:
    """The places in an `Axis`'s histogram."""
    place = ((values - edges[0]) / (edges[1] - edges[0])).floor_().clamp_(-1, len(edges) - 1)
    if not values[-1].isfinite().all():  # what is lost stays lost
        place.add_(values.sign() * values.isinf()).nan_to_num_(-2)
    return place.add_(2).long()


def _histogram(bins: Tensor, weights: Tensor, part: Tensor, parts: int, size: int) -> Tensor:
    """(parts, times, size), from bins (times, paths) and the part that each path is in."""
    sums = weights.new_zeros(len(bins), parts * size)
    sums.scatter_add_(1, bins + part * size, weights.expand_as(bins))
    return sums.unflatten(1, (parts, size)).transpose(0, 1)
