"""Between the paths' units and the network's.

The network learns what is left of each target after its mean at that time, in units of its spread
at that time. Its inputs are held to the range of the paths, so it is bounded where they never go.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from torchfpk.estimators.base import Means, Task
from torchfpk.estimators.cells import CellMeans
from torchfpk.estimators.lattice import MARGIN, Lattice, at_nodes
from torchfpk.estimators.training import Examples

_TAIL_POWER = 0.3  # rows are drawn in proportion to paths / density^this
_BLOCK = 8  # records that are evaluated together
ROUND_OFF = 1e-5  # a target whose relative spread is below this is the same on every path


class Scaling:
    """In the network's units a mirror is about the origin, and angles are in radians.

    `mean` and `spread` are those of the targets, (records, targets). The network is evaluated on a
    lattice of `side` points per axis.
    """

    def __init__(
        self, task: Task, symmetry: bool, mean: np.ndarray, spread: np.ndarray, side: int
    ) -> None:
        self._task, self._mirror = task, task.mirror if symmetry else None
        self._gap = gap = task.times[1] * task.rate  # between records, in time scales
        mirror, grid = self._mirror, task.grid
        self._periodic = periodic = list(grid.periodic)
        self._straight = [axis for axis in range(len(grid.points)) if axis not in periodic]
        centre = mirror.centre if mirror else task.mean.mean(0)
        unit = np.sqrt((task.std**2).mean(0))
        unit = np.where(unit > 0, unit, grid.spacing)
        unit[periodic] = np.diff(grid.bounds)[periodic, 0] / (2 * np.pi)
        drift, low, high = ((z - centre) / unit for z in (task.mean, task.low, task.high))
        if mirror:
            drift, low, high = 0 * drift, np.minimum(low, -high), np.maximum(high, -low)
            level = mean * (np.array(mirror.signs) > 0)
            mean, spread = level, np.hypot(spread, mean - level)

        def smooth(series: np.ndarray) -> np.ndarray:
            return gaussian_filter1d(series, 0.5 / gap, axis=0, mode="reflect")

        scale = np.maximum(smooth(spread), ROUND_OFF * np.abs(mean).max(0))
        time = task.times * task.rate
        clocks = np.stack([3 * time / time[-1] - 1.5, 4 * time / (time + 3) - 2.6], axis=1)
        sizes = np.log(np.maximum(task.std / unit, 0.1))
        when = np.hstack([clocks, drift[:, self._straight], sizes[:, self._straight]])

        low, high = smooth(low), smooth(high)
        self._middle, self._reach = (low + high) / 2, MARGIN * (high - low) / 2 + 1e-6
        self._middle[:, periodic], self._reach[:, periodic] = 0, np.pi
        self._nodes = [(x - c) / u for x, c, u in zip(grid.axes, centre, unit, strict=True)]
        self._lattice = Lattice(side, periodic)
        self._unit_points = self._lattice.points(np.zeros(len(unit)), np.ones(len(unit)))

        def wide(array: np.ndarray) -> Tensor:
            return torch.tensor(array, dtype=torch.float64, device=task.device)

        self._centre, self._unit = wide(centre), wide(unit)
        self._level = wide(mean)
        self._scale = wide(scale)
        self._when = wide(np.pad(when, [(0, 0), (0, 1)], constant_values=1)).float()
        self._signs = wide(np.array(mirror.signs if mirror else 1)).float()

    def examples(self, tables: list[CellMeans]) -> Examples:
        """The rows of the training cells and of the held-out ones, with their mirror images."""
        rows, importance = [], []
        images = [(1, self._signs.abs()), (-1, self._signs)][: 2 if self._mirror else 1]
        for table in tables:
            position = ((table.position - self._centre) / self._unit).float()
            scale = self._scale.where(self._scale > 0, 1.0)[table.record]
            targets = ((table.targets - self._level[table.record]) / scale).float()
            when = self._when[table.record]
            rows += [
                torch.cat([*self._embed(side * position), when, signs * targets], dim=1)
                for side, signs in images
            ]
            importance += [self._importance(table)] * len(images)
        seen = len(tables[0].record) * len(images)
        return Examples(torch.cat(rows), torch.cat(importance), self._task.targets, seen)

    def means(self, network: Callable[[Tensor], Tensor]) -> Means:
        """The network's answer at the grid's nodes, (targets, *points) in float64."""
        blocks = lru_cache(maxsize=2)(partial(self._block, network))

        def at(record: int) -> Tensor:
            outputs, *weights = (table[record % _BLOCK] for table in blocks(record // _BLOCK))
            shape = (-1,) + (1,) * len(weights)
            level, scale = self._level[record].view(shape), self._scale[record].view(shape)
            return at_nodes(outputs, weights).double().mul_(scale).add_(level)

        return at

    def _block(self, network: Callable[[Tensor], Tensor], number: int) -> list[Tensor]:
        """For some records, the outputs on the lattice, and then the weights along each axis."""
        records = slice(number * _BLOCK, (number + 1) * _BLOCK)
        middle, reach, when = self._middle[records], self._reach[records], self._when[records]
        position = when.new_tensor(middle[:, None] + reach[:, None] * self._unit_points)
        place = torch.cat(self._embed(position.flatten(0, 1)), dim=1).view(*position.shape[:2], -1)
        inputs = torch.cat([place.mT, when[..., None].expand(-1, -1, place.shape[1])], dim=1)
        outputs = torch.stack([network(each) for each in inputs])[:, : self._task.targets]
        if self._mirror:  # the lattice is its own image, backwards
            outputs = (outputs + self._signs[:, None] * outputs.flip(2)) / 2
        along = zip(self._nodes, middle.T[..., None], reach.T[..., None], strict=True)
        return [outputs, *self._lattice.weights([(x - m) / r for x, m, r in along], outputs)]

    def _embed(self, position: Tensor) -> list[Tensor]:
        """An angle enters as a point on a circle, so that the fit is periodic."""
        if not self._periodic:
            return [position]
        angles = position[:, self._periodic]
        return [position[:, self._straight], 2 * angles.cos(), 2 * angles.sin()]

    def _importance(self, table: CellMeans) -> Tensor:
        """Paths per row, raised where they are scarce, by a coarse histogram in state and time."""
        task, record = self._task, table.record
        mean, std = (table.position.new_tensor(a)[record] for a in (task.mean, task.std))
        index = (record * self._gap / 2).long()
        for along in (2 * (table.position - mean) / std + 10).nan_to_num(10).clamp(0, 19).long().T:
            index = index * 20 + along
        density = torch.bincount(index, table.count)
        mean_density = density.sum() / len(index)
        return (table.count * (density[index] / mean_density + 0.003) ** -_TAIL_POWER).float()
