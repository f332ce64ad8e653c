"""The histograms of weighted paths that go towards the ends of the observed states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfpk.grid import Grid
from torchfpk.paths.clock import Clock
from torchfpk.problem import System
from torchfpk.rare.extremes import Ends
from torchfpk.rare.inputs import Inputs
from torchfpk.rare.replicas import Estimate, Sums
from torchfpk.rare.splitting import Stratum
from torchfpk.rare.steps import COARSER, weak_order
from torchfpk.sampling.histogram import Histogram, inside

BINS = 2  # of a marginal's histogram, per cell of the grid


@dataclass(frozen=True, eq=False)
class WeightedMarginal:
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

    def empty(self, replicas: int) -> Sums:
        zeros, snapshots = self._like.new_zeros, len(self._snapshots)
        sizes = [len(edges) for edges in self._edges.values()]
        sums = (zeros(2 + self._groups, len(self._times), size + 3) for size in sizes)
        joint = zeros(snapshots, *self._grid.points)
        return Sums(
            zeros(len(COARSER), replicas, snapshots, 2, sum(sizes)), (joint, zeros(()), *sums)
        )

    def aim(self, estimate: Estimate) -> np.ndarray:
        """The ends with the larger errors are given more of the paths from now on."""
        wanted = (estimate.value >= self._depth / 2) & (self._snapshots > 0)[:, None, None]
        firsts = np.cumsum([0, *map(len, self._edges.values())])[:-1]
        for (axis, edges), first in zip(self._edges.items(), firsts, strict=True):
            sides = [side for closed, side in self._grid.without_tails if closed == axis]
            wanted[:, sides, first : first + len(edges)] = False
        worst = np.maximum.reduceat(estimate.error * wanted, firsts, axis=2)
        self.favour(worst[:, ::-1].reshape(len(worst), -1))
        return wanted

    def add(self, tally: Sums, source: Inputs, stratum: Stratum) -> None:
        joint, undefined, *axes = tally.pooled
        fine = self.positions(source, stratum, self._times)
        coarse = [self.positions(source, stratum, self._snapshots, k) for k in COARSER[1:]]
        lost = fine[-1].isnan().any(0)
        undefined += stratum.weights @ lost.double()
        weights, first = stratum.weights * ~lost, 0
        joint += self._joint(fine[self._rows], weights)
        powers = torch.stack([weights, weights.square()]).expand(len(fine), -1, -1)
        groups = stratum.replica % self._groups
        for (axis, edges), sums in zip(self._edges.items(), axes, strict=True):
            values = [powers]
            if fine.shape[1] == 2:
                values.append(weights * fine[:, 1 - axis, None].nan_to_num(0, 0, 0).relu_())
            found = self._marginal(axis, fine, values, groups, self._groups)
            sums[: len(values)] += found[1:].sum(1)
            sums[2:] += found[0]
            for events, own in zip(tally.events, (fine[self._rows], *coarse), strict=True):
                values = [weights.expand(len(own), 1, -1)]
                (masses,) = self._marginal(axis, own, values, stratum.replica, len(events))
                columns = slice(first, first + len(edges))
                events[:, :, 0, columns] += masses.cumsum(2)[..., 1:-2]
                events[:, :, 1, columns] += masses.flip(2).cumsum(2).flip(2)[..., 2:-1]
            first += len(edges)

    def read(self, estimate: Estimate) -> tuple[np.ndarray, float, dict[int, WeightedMarginal]]:
        """The joint masses, the probability of leaving the domain, and each open axis."""
        joint, undefined, *pooled = (sums / estimate.chains for sums in estimate.pooled)
        axes, first = {}, 0
        for (axis, edges), sums in zip(self._edges.items(), pooled, strict=True):
            columns = slice(first, first := first + len(edges))
            events = (a[..., columns] for a in (estimate.value, estimate.error, estimate.sure_bias))
            squares = sums[0] / estimate.chains
            axes[axis] = WeightedMarginal(
                edges, sums[2:].sum(0), squares, sums[1], sums[2:], *events
            )
        return joint, float(undefined), axes

    def _marginal(
        self, axis: int, positions: Tensor, values: list[Tensor], group: Tensor, groups: int
    ) -> Tensor:
        """Sums (fields, groups, times, bins) in the bins of a `WeightedMarginal`."""
        edges, fields = self._edges[axis], sum(block.shape[1] for block in values)
        bounds, shape, times = [(edges[0], edges[-1])], [len(edges) - 1], len(positions)
        histogram = Histogram(bounds, shape, [axis], times, positions, (), fields, groups)
        histogram.add(slice(None), positions, *values, groups=group)
        return histogram.sums[1:].transpose(1, 2)

    def _joint(self, positions: Tensor, weights: Tensor) -> Tensor:
        """The masses (times, *points) in a cell about each node."""
        grid, axes, times = self._grid, len(self._grid.points), len(positions)
        bounds = [nodes[[0, -1]] for nodes in grid.axes] + np.outer(grid.spacing, [-0.5, 0.5])
        histogram = Histogram(bounds, grid.points, range(axes), times, positions, grid.periodic, 1)
        histogram.add(slice(None), positions, weights.expand(times, 1, -1))
        return inside(inside(histogram.sums[1, :, 0], axes), axes)
