"""Neural smoothing: one network for the conditional means over state and time."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchfpk.errors import InputError
from torchfpk.estimators import dlm
from torchfpk.estimators.base import Means, OwnFit, Task
from torchfpk.estimators.bins import Bins
from torchfpk.estimators.cells import HELD_OUT, Cells
from torchfpk.estimators.foreign import refuse_description, seeded
from torchfpk.estimators.module import Factory, ModuleLearner
from torchfpk.estimators.scaling import ROUND_OFF, Scaling
from torchfpk.estimators.training import RATE, Examples, Learner, train
from torchfpk.runtime.progress import Progress
from torchfpk.validation import flag, positive, whole

_LATTICE = 32  # points per axis of a pair, at most, at which the network is evaluated
_HALF_WEIGHT = 10.0  # paths per bin at which a blend takes half of DLM's value


@dataclass(frozen=True)
class NeuralOptions:
    """Settings of `estimator=neural`."""

    name: ClassVar[str] = "neural"
    blend: bool = False  # keep DLM's means in well-filled bins
    symmetry: bool = True  # use the mirror images of the paths, if the system has that symmetry
    width: int = 48
    depth: int = 3
    steps: int | None = None  # the most; None: from the number of paths and the length of the run
    learning_rate: float = RATE
    network: Factory | None = None  # the user's own, in place of `width` and `depth`

    def __post_init__(self) -> None:
        flag(self, "estimator.blend")
        flag(self, "estimator.symmetry")
        whole(self, "estimator.width", 2, 1024)
        whole(self, "estimator.depth", 1, 16)
        if self.steps is not None:
            whole(self, "estimator.steps", 1, 10**6)
        if self.learning_rate is None:
            object.__setattr__(self, "learning_rate", RATE)
        positive(self, "estimator.learning_rate")
        if self.network is None:
            return
        refuse_description(self.network, "network")
        if isinstance(self.network, nn.Module) or not callable(self.network):
            raise InputError(
                f"The network is of type {type(self.network).__name__}, but its sizes depend on "
                "the model. Give what builds it: lambda inputs, outputs: MyNet(inputs, outputs)."
            )
        if (self.width, self.depth) != (NeuralOptions.width, NeuralOptions.depth):
            raise InputError(
                "The estimator's width and depth are those of the built-in network. Give yours "
                "its sizes as arguments of its own."
            )

    def create(self, task: Task) -> "NeuralMean":
        return NeuralMean(task, self)


Options = NeuralOptions  # the name by which an estimator is discovered


class NeuralMean:
    """Collects cells for the network, beside DLM's bins for the counts and the blend."""

    def __init__(self, task: Task, options: NeuralOptions) -> None:
        self._task, self._options = task, options
        self._binned = task.targets if options.blend else 0
        shape = dlm.choose_bins(task)
        self.bins = Bins(task.grid, shape, len(task.times), self._binned, task.device)
        self._cells = Cells(task)
        self.own_fit: OwnFit | None = None

    def add(self, records: slice, first: int, position: Tensor, targets: Tensor) -> None:
        self.bins.add(records, position, targets[:, : self._binned])
        if self._task.targets:
            self._cells.add(records, first, position, targets)

    def fit(self, squares: np.ndarray, progress: Progress) -> Means:
        task, options, bins, cells = self._task, self._options, self.bins, self._cells
        bins.combine_ranks()
        mean, tables = cells.finish()
        spread = np.sqrt((squares - mean**2).clip(0))
        varies = (spread > ROUND_OFF * np.abs(mean).max(0)).any()
        if not (varies and all(len(table.record) for table in tables)):
            # Nothing varies from path to path, so the mean is exact; or no path is near the box.
            levels = torch.tensor(mean, device=task.device)
            return lambda record: levels[record].expand(*task.grid.points, -1).movedim(-1, 0)

        side = min(cells.side, _LATTICE) if len(task.grid.points) == 2 else cells.side
        scaling = Scaling(task, options.symmetry, mean, spread, side)
        # A user's module draws from the global generators.
        isolated: Callable = partial(seeded, task.seed, task.device)
        isolated = nullcontext if options.network is None else isolated
        with isolated():
            network = self._trained(scaling.examples(tables), progress)
        if isinstance(network, ModuleLearner):
            self.own_fit = OwnFit("network", network.kept)

        fitted = scaling.means(network)

        def means(record: int) -> Tensor:
            with isolated():
                field = fitted(record)
            if not options.blend:
                return field
            filled = dlm.smoothed(bins, bins.counts(record)[None], 1).clamp_min(0)
            local = dlm.smoothed(bins, bins.means(record), 1)
            return torch.lerp(field, local, filled / (filled + _HALF_WEIGHT))

        return means

    def _trained(self, examples: Examples, progress: Progress) -> Learner:
        task, options = self._task, self._options
        network: Learner | list[int] = [options.width] * options.depth
        if options.network is not None:
            sizes = examples.inputs, 2 * examples.targets
            network = ModuleLearner(options.network, *sizes, task.device)
        effort = (task.samples / 2000) ** 0.25 * (task.times[-1] * task.rate / 15) ** 0.5
        return train(
            examples,
            task.samples / HELD_OUT,
            network,
            options.steps or 50 * round(np.clip(9 * effort, 6, 60)),
            torch.Generator(task.device).manual_seed(task.seed),
            partial(progress, "estimator"),
            options.learning_rate,
        )
