"""A user's regressor, with `fit` and `predict`, as the smoother.

A copy of it is fitted for each target and each window of time. X is the state and y is the target,
both less their mean over the paths at that time and over their deviation. The rows are means over
groups of neighbouring paths, so that their number, and the cost, do not grow with the paths.
"""

import copy
import inspect
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from torchfpk.errors import InputError
from torchfpk.estimators import dlm
from torchfpk.estimators.base import Means, OwnFit, Task
from torchfpk.estimators.bins import Bins
from torchfpk.estimators.cells import CellMeans, Cells
from torchfpk.estimators.fault import SmootherFault
from torchfpk.estimators.foreign import calling, describe, refuse_description, seeded
from torchfpk.estimators.lattice import MARGIN, Lattice
from torchfpk.estimators.scaling import ROUND_OFF
from torchfpk.runtime.progress import Progress
from torchfpk.validation import flag, positive, whole


class Regressor(Protocol):
    """As in scikit-learn: X is (rows, columns), and y has a number for each row."""

    def fit(self, x: np.ndarray, y: np.ndarray, /) -> Any: ...

    def predict(self, x: np.ndarray, /) -> Any: ...


def is_regressor(value: object) -> bool:
    return all(callable(getattr(value, method, None)) for method in ("fit", "predict"))


@dataclass(frozen=True)
class RegressorOptions:
    """Settings of `estimator=regressor`."""

    name: ClassVar[str] = "regressor"
    regressor: Any = None
    rows: int = 400  # the most in one fit
    window: float | None = 0.5  # between fits, in the system's time scales; None: each record
    symmetry: bool = True  # use the mirror images of the paths, if the system has that symmetry

    def __post_init__(self) -> None:
        whole(self, "estimator.rows", 4, 10**6)
        positive(self, "estimator.window")
        flag(self, "estimator.symmetry")
        refuse_description(self.regressor, "regressor")
        if isinstance(self.regressor, type):
            raise InputError(f"Give an instance of the regressor: {self.regressor.__name__}().")
        if not is_regressor(self.regressor):
            raise InputError(
                f"The regressor needs fit(X, y) and predict(X), and {self.regressor!r} lacks them. "
                "In a command, write +estimator.regressor._target_=my_package.Name."
            )

    def create(self, task: Task) -> "RegressorMean":
        return RegressorMean(task, self)


Options = RegressorOptions  # the name by which an estimator is discovered


class RegressorMean:
    """Collects the network's cells. Between two windows' fits the answer is linear in time."""

    def __init__(self, task: Task, options: RegressorOptions) -> None:
        self._task, self._options = task, options
        self.bins = Bins(task.grid, dlm.choose_bins(task), len(task.times), 0, task.device)
        self._cells = Cells(task)
        self.own_fit: OwnFit | None = None
        self._lattice = Lattice(self._cells.side, task.grid.periodic)
        self._mirror = task.mirror if options.symmetry else None
        self._signs = np.array(self._mirror.signs if self._mirror else [1] * task.targets)
        self._periodic = periodic = list(task.grid.periodic)
        centre, unit = task.mean.copy(), task.std
        centre[:, periodic] = 0
        if self._mirror:
            centre[:] = self._mirror.centre
            unit = np.hypot(unit, task.mean - centre)
        self._centre, self._unit = centre, np.where(unit > 0, unit, task.grid.spacing)
        self._unit[:, periodic] = np.diff(task.grid.bounds)[periodic, 0] / (2 * np.pi)

    def add(self, records: slice, first: int, position: Tensor, targets: Tensor) -> None:
        self.bins.add(records, position, targets[:, :0])
        if self._task.targets:
            self._cells.add(records, first, position, targets)

    def fit(self, squares: np.ndarray, progress: Progress) -> Means:
        task, window = self._task, self._options.window
        self.bins.combine_ranks()
        mean, tables = self._cells.finish()
        varies = squares - mean**2 > (ROUND_OFF * np.abs(mean).max(0)) ** 2
        level = mean * (self._signs > 0)
        scale = np.sqrt((squares - level**2).clip(0)) * varies
        last = len(task.times) - 1
        gaps = int(np.clip(round(task.times[-1] * task.rate / window), 1, last)) if window else last
        places = np.arange(last + 1) * gaps / last  # of the records, among the windows' centres
        record, rows = self._standardised(tables, level, scale)
        windows, fits = places.round()[record], {}
        with seeded(task.seed, task.device):
            for number in np.unique(windows).astype(int).tolist():
                time = task.times[-1] * number / gaps
                fits[number] = self._fit_window(rows[windows == number], time)
                progress("estimator", number / gaps)
        self.own_fit = OwnFit("regressor") if fits else None

        def means(record: int) -> Tensor:
            nodes = [
                (axis - centre) / unit
                for axis, centre, unit in zip(
                    task.grid.axes, self._centre[record], self._unit[record], strict=True
                )
            ]
            field = torch.zeros(
                *task.grid.points, task.targets, dtype=torch.float64, device=task.device
            )
            for number, (middle, reach, values) in fits.items():
                if (share := 1 - abs(places[record] - number)) > 0:
                    offsets = [(x - m) / r for x, m, r in zip(nodes, middle, reach, strict=True)]
                    field += share * self._lattice.interpolate(values, offsets).movedim(0, -1)
            field = field.new_tensor(level[record]) + field.new_tensor(scale[record]) * field
            return field.movedim(-1, 0)

        return means

    def _standardised(
        self, tables: list[CellMeans], level: np.ndarray, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's record, and its row of count, position and targets, where a target varies."""
        record, count, position, targets = (
            torch.cat([getattr(table, name) for table in tables]).cpu().numpy()
            for name in ("record", "count", "position", "targets")
        )
        position = (position - self._centre[record]) / self._unit[record]
        position[:, self._periodic] = (position[:, self._periodic] + np.pi) % (2 * np.pi) - np.pi
        targets = (targets - level[record]) / np.where(scale > 0, scale, np.inf)[record]
        kept = scale[record].any(1)
        return record[kept], np.column_stack([count, position, targets])[kept]

    def _fit_window(self, cells: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray, Tensor]:
        """The middle and the reach of a lattice, and the targets (targets, points) on it."""
        axes = len(self._task.grid.points)
        if self._mirror:
            cells = np.vstack([cells, cells * np.r_[1, [-1] * axes, self._signs]])
        count, position, targets = np.split(
            merged(cells, axes, self._options.rows), [1, 1 + axes], 1
        )
        low, high = cells[:, 1 : 1 + axes].min(0), cells[:, 1 : 1 + axes].max(0)
        middle, reach = (low + high) / 2, MARGIN * (high - low) / 2 + 1e-6
        middle[self._periodic], reach[self._periodic] = 0, np.pi
        known, wanted = self._embed(position), self._embed(self._lattice.points(middle, reach))
        values = np.zeros((self._task.targets, len(wanted)))
        for k in np.flatnonzero(targets.any(0)):
            data = (known, targets[:, k], count[:, 0] / count.mean(), wanted)
            values[k] = _predicted(self._options.regressor, time, *map(np.array, data))
        if self._mirror:
            values = (values + self._signs[:, None] * values[:, ::-1]) / 2
        return middle, reach, torch.tensor(values, device=self._task.device)

    def _embed(self, position: np.ndarray) -> np.ndarray:
        """An angle enters as a point on a circle, so that the fit is periodic."""
        angles, straight = position[:, self._periodic], np.delete(position, self._periodic, axis=1)
        return np.hstack([straight, 2 * np.cos(angles), 2 * np.sin(angles)])


def merged(cells: np.ndarray, axes: int, most: int) -> np.ndarray:
    """At most so many rows of count, position and targets, each the mean of neighbouring cells.

    Each holds as many cells. Those are small where the paths are many, so the tails keep rows.
    """
    if len(cells) <= most:
        return cells
    parts, group = int(most ** (1 / axes)), np.zeros(len(cells), dtype=int)
    for axis in range(axes):
        order = np.lexsort((cells[:, 1 + axis], group))
        group[order] = np.arange(len(cells)) * parts ** (axis + 1) // len(cells)
    count = np.bincount(group, cells[:, 0])
    sums = [np.bincount(group, cells[:, 0] * column) for column in cells[:, 1:].T]
    return np.column_stack([count, *(each / count for each in sums)])


def _predicted(
    regressor: Any, time: float, x: np.ndarray, y: np.ndarray, weights: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """What a copy of the regressor, fitted to x and y, predicts `at` other points."""
    whose, fitted = f"Your regressor {describe(regressor)}", f"{len(x)} rows at t = {time:.3g}"
    with calling(whose, "when it was copied"):
        own = copy.deepcopy(regressor)
    weighted = {"sample_weight": weights} if _takes_weights(own) else {}
    with calling(whose, f"in fit, on {fitted}"):
        own.fit(x, y, **weighted)
    with calling(whose, f"in predict, after a fit on {fitted}"):
        found = own.predict(at)
    try:
        values = np.asarray(found.detach().cpu() if isinstance(found, Tensor) else found, float)
        what = f"shape {values.shape}" if values.ndim else repr(found)
    except (TypeError, ValueError):
        values, what = np.empty(0), f"a {type(found).__name__} that is no array of numbers"
    if values.shape not in ((len(at),), (len(at), 1)):
        raise SmootherFault(
            f"{whose} returned {what} from predict, for X of shape {at.shape}. It must return one "
            "number for each row."
        )
    if not np.isfinite(values).all():
        raise SmootherFault(
            f"{whose} predicted a value that is NaN or infinite, after a fit on {fitted}. X and y "
            "are finite, and it is also asked about places where there are no paths."
        )
    return values.ravel()


def _takes_weights(regressor: Any) -> bool:
    try:
        return "sample_weight" in inspect.signature(regressor.fit).parameters
    except (TypeError, ValueError):  # an extension's method may have no signature
        return False
