"""Neural smoothing: one network for the conditional means over state and time.

The network learns what is left of each target after its mean at that time, in units of its spread
at that time. Its inputs are held to the range of the paths, so it is bounded where they never go.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from torchfpk.estimators import dlm
from torchfpk.estimators.base import Means, Task
from torchfpk.estimators.cells import HELD_OUT, Cells, Table
from torchfpk.estimators.network import Examples, train
from torchfpk.runtime.progress import Progress
from torchfpk.validation import flag, whole

_HALF_WEIGHT = 10.0  # paths per bin at which a blend takes half of DLM's value
_MARGIN = 1.2  # inputs level off at this multiple of the paths' range
_TAIL_POWER = 0.3  # rows are drawn in proportion to paths / density^this
_ROUND_OFF = 1e-5  # a target whose relative spread is below this is the same on every path


@dataclass(frozen=True)
class Options:
    """Settings of `estimator=neural`."""

    name: ClassVar[str] = "neural"
    blend: bool = False  # keep DLM's means in well-filled bins
    symmetry: bool = True  # use the mirror images of the paths, if the system has that symmetry
    width: int = 48
    depth: int = 3
    steps: int | None = None  # the most; None: from the number of paths and the length of the run

    def __post_init__(self) -> None:
        flag(self, "estimator.blend")
        flag(self, "estimator.symmetry")
        whole(self, "estimator.width", 2, 1024)
        whole(self, "estimator.depth", 1, 16)
        if self.steps is not None:
            whole(self, "estimator.steps", 1, 10**6)

    def create(self, task: Task) -> "NeuralMean":
        return NeuralMean(task, self)


class NeuralMean:
    """Collects cells for the network, beside DLM's bins for the counts and the blend."""

    def __init__(self, task: Task, options: Options) -> None:
        self._task, self._options = task, options
        self._local = dlm.Options().create(task)
        self.bins = self._local.bins
        self._cells = Cells(task)

    def add(self, record: int, first: int, position: Tensor, targets: Tensor) -> None:
        self._local.add(record, first, position, targets)
        self._cells.add(record, first, position, targets)

    def fit(self, progress: Progress) -> Means:
        task, options, bins = self._task, self._options, self.bins
        local = self._local.fit(progress)
        mean, spread = self._cells.target_moments()
        if not (spread > _ROUND_OFF * np.abs(mean).max(0)).any():
            return local  # nothing varies from path to path, so any mean is exact

        generator = torch.Generator(task.device).manual_seed(task.seed)
        scaling = _Scaling(task, options.symmetry, mean, spread)
        training, held_out = (scaling.examples(table) for table in self._cells.tables(generator))
        effort = (task.samples / 2000) ** 0.25 * (task.times[-1] * task.rate / 15) ** 0.5
        network = train(
            training,
            held_out,
            task.samples / HELD_OUT,
            [options.width] * options.depth,
            options.steps or 50 * round(np.clip(9 * effort, 6, 60)),
            generator,
            lambda done: progress("estimator", done),
        )
        nodes = scaling.standardise(task.grid.mesh(task.device).flatten(1).T)

        def means(record: int) -> Tensor:
            images = [network(inputs)[0] * sign for inputs, sign in scaling.inputs(record, nodes)]
            values = scaling.restore(record, torch.stack(images).mean(0))
            field = values.T.unflatten(1, task.grid.points)
            if not options.blend:
                return field
            filled = bins.to_grid(
                dlm.smooth(bins.counts(record)[None], 1, bins.periodic)
            ).clamp_min(0)
            return torch.lerp(field, local(record), filled / (filled + _HALF_WEIGHT))

        return means


class _Scaling:
    """Between the paths' units and the network's. A mirror, if any, is then about the origin."""

    def __init__(self, task: Task, symmetry: bool, mean: np.ndarray, spread: np.ndarray) -> None:
        self._task = task
        self._gap = gap = task.times[1] * task.rate  # between records, in time scales
        mirror = task.mirror if symmetry else None
        centre = mirror.centre if mirror else task.mean.mean(0)
        unit = np.sqrt((task.std**2).mean(0))
        unit = np.where(unit > 0, unit, task.grid.spacing)
        for axis in task.grid.periodic:
            unit[axis] = np.ptp(task.grid.bounds[axis]) / (2 * np.pi)
        drift, low, high = ((z - centre) / unit for z in (task.mean, task.low, task.high))
        self._periodic = list(task.grid.periodic)
        self._straight = [axis for axis in range(len(unit)) if axis not in self._periodic]
        if mirror:
            drift, low, high = 0 * drift, np.minimum(low, -high), np.maximum(high, -low)
            mean = mean * (np.array(mirror.signs) > 0)

        def smooth(series: np.ndarray, scales: float) -> np.ndarray:
            return gaussian_filter1d(series, scales / gap, axis=0, mode="reflect")

        # Follow the mean from record to record only as far as it moves by more than its noise.
        wobble = mean - smooth(mean, 1)
        noise = 4 * spread**2 / task.samples
        trust = 1 - noise / np.maximum(smooth(wobble**2, 1), np.finfo(float).tiny)
        scale = np.maximum(smooth(spread, 1), _ROUND_OFF * np.abs(mean).max(0))
        time = task.times * task.rate
        clocks = np.stack([3 * time / time[-1] - 1.5, 4 * time / (time + 3) - 2.6], axis=1)
        sizes = np.log(np.maximum(task.std / unit, 0.1))
        low, high = smooth(low, 0.5), smooth(high, 0.5)

        def wide(array: np.ndarray) -> Tensor:
            return torch.tensor(array, dtype=torch.float64, device=task.device)

        self._centre, self._unit = wide(centre), wide(unit)
        self._level = wide(mean - wobble * (1 - trust.clip(0)))
        self._scale = wide(np.where(scale > 0, scale, 1.0))
        self._varies = wide(scale > 0)
        self._when = wide(
            np.hstack([clocks, drift[:, self._straight], sizes[:, self._straight]])
        ).float()
        self._middle = wide((low + high) / 2).float()
        self._reach = wide(_MARGIN * (high - low) / 2 + 1e-6).float()
        self._images = [(1.0, wide(np.ones(task.targets)).float())]
        if mirror:
            self._images.append((-1.0, wide(np.array(mirror.signs)).float()))

    def standardise(self, position: Tensor) -> Tensor:
        return ((position - self._centre) / self._unit).float()

    def examples(self, table: Table) -> Examples:
        record = table.record
        position = self.standardise(table.position)
        targets = ((table.targets - self._level[record]) / self._scale[record]).float()
        return Examples(
            torch.cat([self._embed(s * position, self._when[record]) for s, _ in self._images]),
            torch.cat([signs * targets for _, signs in self._images]),
            self._importance(table).repeat(len(self._images)),
        )

    def inputs(self, record: int, nodes: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The inputs for each image of the nodes, and the signs that turn its outputs back."""
        offset = (nodes - self._middle[record]) / self._reach[record]
        offset = offset.clamp(-50, 50)
        held = self._middle[record] + self._reach[record] * offset / (1 + offset**8) ** 0.125
        held[:, self._periodic] = nodes[:, self._periodic]
        when = self._when[record].expand(len(nodes), -1)
        return [(self._embed(s * held, when), signs) for s, signs in self._images]

    def restore(self, record: int, outputs: Tensor) -> Tensor:
        return self._level[record] + self._scale[record] * self._varies[record] * outputs

    def _embed(self, position: Tensor, when: Tensor) -> Tensor:
        """An angle enters as a point on a circle, so that the fit is periodic."""
        angles = position[:, self._periodic]
        return torch.cat([position[:, self._straight], 2 * angles.cos(), 2 * angles.sin(), when], 1)

    def _importance(self, table: Table) -> Tensor:
        """Paths per row, raised where they are scarce, by a coarse histogram in state and time."""
        index = (table.record * self._gap / 2).long()
        for along in (2 * table.standard + 10).long().clamp(0, 19).T:
            index = index * 20 + along
        _, index = index.unique(return_inverse=True)
        density = torch.zeros_like(table.count).index_add_(0, index, table.count)[index]
        return (table.count * (density / density.mean() + 0.003) ** -_TAIL_POWER).float()
