"""How far a law has settled by some time, from runs that end together under the same noise.

The noise is stationary, so a run on the last half of it has the law of half the time. Wherever the
start is forgotten path by path the runs end at the same place, and a few paths show a small change.
A law that is held in a slow well does not change at all. So one more run begins at heated starts,
and must end with the same law from whichever side it began.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfpk.paths.clock import Clock
from torchfpk.problem import Problem
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.integrator import Integrator, wrap

HALVINGS = 5  # of the time; the steps are a multiple of two to this power
_CELLS = {1: 16, 2: 6}  # per axis, each with the same share of the paths
_SURE, _LIKELY = 6.0, 2.0  # standard errors, for the lower bound and for the upper
_SLOWEST = 0.9  # of a change, that is taken to be left after each doubling of the time


class Gap(NamedTuple):
    """Bounds on the L1 distance between two laws. The lower is 0 unless the paths show one."""

    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Settling:
    """What some paths show at one time."""

    time: float
    earlier: list[Gap]  # from the laws at a half of the time, at a quarter, and so on
    heated: Gap  # the largest from the law of a group of heated starts
    ends: np.ndarray  # (1 + HALVINGS, observed, paths): at the time, at a half, and so on
    escaped: float  # the share of the paths from the model's start
    heated_escaped: float  # and of those from the heated starts
    fading: float = 0.0  # the least share of a change that is known to be left after a doubling

    @property
    def remaining(self) -> float:
        """The L1 distance from the limit, if what is left falls as a power of the time.

        That is the slower of the two ways in which laws settle. The power is measured between two
        halvings: the last two, unless the last change is lost in the noise.
        """
        left = []
        for k, (later, sooner) in enumerate(zip(self.earlier, self.earlier[1:], strict=False), 1):
            ratio = min(later.high / max(sooner.low - later.high, 1e-300), _SLOWEST) ** k
            left.append(later.high * ratio / (1 - ratio))
        found = left[0] if self.earlier[0].low else min(self.earlier[0].high, *left)
        return min(max(found, self.earlier[0].high * self.fading / (1 - self.fading)), 2.0)


def measure_settling(
    problem: Problem, clock: Clock, heated: Tensor, samples: int, like: Tensor
) -> Settling:
    """At the clock's end. The paths are the same for every seed, and on every rank."""
    system, seed = problem.system, derive_seed(0, Stream.PILOT, 3)
    shown = sorted({label for view in problem.views for label in view.observed})
    runs = []
    for k in range(HALVINGS + 1):
        own = Clock(clock.end / 2**k, clock.steps >> k)
        runs.append((own.steps, Integrator(system, own, like, [own.steps], shown, samples=samples)))
    origins, parts = np.arange(samples) % heated.shape[1], []
    ensemble = Ensemble(system, clock, samples, seed, like, divided=False)
    for chunk, (starts, increments) in zip(ensemble.chunks(), ensemble.inputs(), strict=True):
        found = [run(starts, increments[:, -steps:].contiguous()).states for steps, run in runs]
        found.append(runs[0][1](heated[:, origins[chunk]].contiguous(), increments).states)
        parts.append(wrap(system, torch.cat(found), shown))
    ends = torch.cat(parts, dim=-1).double().cpu().numpy()
    lost = ~np.isfinite(ends).all(1)
    staying = ~lost.any(0)
    places = wrap(system, heated[None].clone(), range(len(heated)))[0].cpu().numpy()
    groups = [group[origins][staying] for group in _thirds(places)]
    earlier, apart = [], []
    for view in problem.views:
        cells = _cells(ends[:, [shown.index(label) for label in view.observed]][..., staying])
        earlier.append([_gap(cells[0], other) for other in cells[1:-1]])
        apart += [_gap(cells[0, group], cells[-1, group]) for group in groups]
    return Settling(
        clock.end,
        [_largest(gaps) for gaps in zip(*earlier, strict=True)],
        _largest(apart),
        ends[:-1],
        float(np.isinf(ends[0]).any(0).mean()),
        float(np.isinf(ends[-1]).any(0).mean()),
        0.5**system.hidden.order if system.hidden else 0.0,
    )


def _thirds(starts: np.ndarray) -> list[np.ndarray]:
    """The low, middle and high starts in each state. Together, two wells might look mixed."""
    thirds = [np.searchsorted(np.quantile(state, [1 / 3, 2 / 3]), state) for state in starts]
    return [along == third for along in thirds for third in np.unique(along)]


def _cells(ends: np.ndarray) -> np.ndarray:
    """The cell of each path in each run, from (runs, axes, paths)."""
    count, cells = _CELLS[ends.shape[1]], np.zeros(ends[:, 0].shape, int)
    for values in ends.swapaxes(0, 1) if cells.size else ():
        edges = np.quantile(values[0], np.arange(1, count) / count)
        cells = cells * count + np.searchsorted(edges, values)
    return cells


def _gap(first: np.ndarray, second: np.ndarray) -> Gap:
    """From the cells of paired paths. The root of chi-square, less its noise, bounds L1."""
    if not (samples := len(first)):
        return Gap(0.0, 0.0)
    size, moved = max(first.max(), second.max()) + 1, first != second
    left, arrived = (np.bincount(cells[moved], minlength=size) for cells in (first, second))
    held = np.maximum(np.bincount(np.r_[first, second], minlength=size) / 2, 1) * samples
    square = float((((arrived - left) ** 2 - arrived - left) / held).sum())
    error = math.sqrt(2 * (((arrived + left) / held) ** 2).sum())
    counted = float(np.abs(arrived - left).sum()) / samples
    low, high = (math.sqrt(max(s, 0)) for s in (square - _SURE * error, square + _LIKELY * error))
    return Gap(min(low, counted), min(max(high, math.sqrt(error)), counted) + 1 / samples)


def _largest(gaps: Sequence[Gap]) -> Gap:
    return Gap(*map(max, zip(*gaps, strict=True)))
