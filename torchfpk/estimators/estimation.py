"""From the tangents of one set of paths to the coefficients of one view's equation."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchfpk.estimators.base import EstimatorOptions, Means, Mirror, OwnFit, Task
from torchfpk.estimators.bins import Bins
from torchfpk.estimators.closure import Closure
from torchfpk.estimators.truncation import TargetStatistics, Truncation, reach
from torchfpk.grid import Grid
from torchfpk.paths.clock import Clock
from torchfpk.runtime import monitor, threads
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.statistics import PathStatistics
from torchfpk.sampling.structure import Structure

_VALUES_AT_ONCE = 2**16  # records times paths; a CPU's cache holds that many, and a GPU wants more

Coefficients = Callable[[float, float], tuple[Tensor, Tensor]]
"""a (d, *points) and b (d, d, *points) over an interval of time, in float64."""


class Estimation:
    """Takes every chunk through `add_chunk`; then `finish` and `fit`, on every rank."""

    def __init__(
        self,
        observed: tuple[int, ...],
        grid: Grid,
        ensemble: Ensemble,
        stats: PathStatistics,
        structure: Structure,
        options: EstimatorOptions,
        shorten: bool,
    ) -> None:
        self._clock, shown = ensemble.clock, list(observed)
        self.closure = closure = Closure(ensemble.system, observed, grid, stats, ensemble.device)
        mirror = None
        if structure.parities:
            start = ensemble.system.initial
            signs = tuple(target.parity(structure.parities) for target in closure.targets)
            mirror = Mirror((start.weights @ start.means)[shown], signs)
        spread = _spread(stats, shown, grid)
        task = Task(
            grid,
            len(closure.targets),
            stats.samples,
            stats.times,
            structure.rate,
            *spread,
            mirror,
            derive_seed(ensemble.seed, Stream.TRAINING),
            ensemble.device,
        )
        self._estimator = options.create(task)
        self.bins = self._estimator.bins
        self._truncation = Truncation(closure, task, shorten)

    def add_chunk(
        self,
        states: Tensor,
        tangents: Mapping[int, Tensor],
        first: int,
        histogram: Bins,
        only: Sequence[int] | None = None,
    ) -> None:
        """Take states and tangents (records, states, paths), from path number `first` on.

        `histogram` is the caller's own, and gets the positions. `only` picks some records.
        """
        at_once = _VALUES_AT_ONCE if states.is_cpu else 64 * _VALUES_AT_ONCE
        stride = max(1, at_once // states.shape[2]) if only is None else 1
        starts = range(0, len(states), stride) if only is None else only

        def add(part: range) -> None:
            records = slice(starts[part.start], starts[part.start] + stride)
            own = {k: tangents[k][records] for k in self.closure.noises}
            position, targets = self.closure.observe(records, states[records], own)
            self._truncation.add(records, position, targets, own)
            self._estimator.add(records, first, position, targets)
            histogram.add(records, position, position[:, :0])

        # A callable is kept to one thread.
        shared = states.is_cpu and self.closure.system.expressions
        threads.spread(add, len(starts), 2 if shared else len(starts) + 1, most=1)

    def finish(self) -> TargetStatistics:
        self._statistics = self._truncation.finish()
        return self._statistics

    def fit(self) -> Coefficients:
        with monitor.timed("estimator"):
            fitted = self._estimator.fit(self._statistics.squares, monitor.report)

        @lru_cache(maxsize=2)
        def means(record: int) -> Tensor:
            with monitor.timed("estimator"):
                return fitted(record)

        def coefficients(start: float, stop: float) -> tuple[Tensor, Tensor]:
            middle = between_records(means, self._clock, (start + stop) / 2)
            return self.closure.coefficients(start, stop, middle)

        return coefficients

    @property
    def own_fit(self) -> OwnFit | None:
        """After `fit`, that of the user's smoother, if one was called."""
        return self._estimator.own_fit


def _spread(
    stats: PathStatistics, shown: list[int], grid: Grid
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The paths' mean, deviation and range, held to what the paths that count can have."""
    ends = reach(grid)
    mean, low, high = (
        np.nan_to_num(table[:, shown]).clip(*ends) for table in (stats.mean, stats.low, stats.high)
    )
    return mean, np.fmin(stats.std[:, shown], (high - low).clip(0) / 2), low, high


def between_records(table: Means, clock: Clock, time: float) -> Tensor:
    """Interpolate linearly between the two nearest records."""
    index, fraction = clock.bracket(time)
    return torch.lerp(table(index), table(index + 1), fraction)
