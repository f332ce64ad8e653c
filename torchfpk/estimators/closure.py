"""The coefficients of a view's equation: what must be estimated, and what is known.

For one or two states z of dY = f dt + g dB,

    dp/dt = - d_i(a_i p) + d_i d_j(b_ij p)
    a_i   = E[ f_i + sum_kl (d_l g_ik) D_lk | z ]
    b_ij  = E[ sum_k g_ik D_jk | z ]

A factor that depends on z and t alone comes out of the mean and stays exact. What remains are the
*targets*: numbers on each path whose conditional means an estimator has to find.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchfpk.errors import InputError
from torchfpk.estimators.nodes import node_values
from torchfpk.estimators.regression import Regression
from torchfpk.expressions.evaluation import entry
from torchfpk.grid import Grid
from torchfpk.paths.derivatives import Function, differentiate, filled, functions, is_zero
from torchfpk.problem import Entry, System
from torchfpk.sampling.statistics import PathStatistics

# How far through an interval its coefficients are taken. The very middle is often a round number,
# at which a formula in time can be 0/0.
_MIDDLE = 0.50001


@dataclass(frozen=True)
class Target:
    """One quantity to estimate; i and j count within z, and k is a noise.

    tangent:    D_jk, where z's rows of g_k are known
    product:    g_ik D_jk, where they depend on other states
    correction: sum_l (d_l g_ik) D_lk, likewise
    drift:      f_i, less its value with the other states at their linear regression on z
    """

    kind: Literal["tangent", "product", "correction", "drift"]
    i: int = 0
    j: int = 0
    k: int = 0

    def parity(self, columns: tuple[int, ...]) -> int:
        """Its sign on a mirrored path, given the parity of each column of sigma."""
        return {"tangent": columns[self.k], "product": 1}.get(self.kind, -1)


class Closure:
    """Turns records into targets, and the targets' conditional means into a and b."""

    def __init__(
        self,
        system: System,
        pair: tuple[int, ...],
        grid: Grid,
        stats: PathStatistics,
        device: torch.device,
    ) -> None:
        self.system, self.pair, self._grid = system, pair, grid
        self._mesh = grid.mesh(device)
        self._drift, *self._columns = _rows(system, pair)
        axes = range(len(pair))

        # Each function's graph shows which states it reads, and its shape whether it reads time.
        states = [self._mesh.new_full((1,), mean) for mean in stats.mean[0]]
        self._times = self._mesh.new_tensor(stats.times[:, None])
        times = self._times[[0, -1]]
        slopes = differentiate(self._drift, times[0], states)[1]
        hidden = {(i, state) for i, state in slopes if state not in pair}
        self.targets = [Target("drift", i) for i in sorted({i for i, _ in hidden})]
        self._hidden = sorted({state for _, state in hidden})
        self._white: list[int] = []  # noises whose rows for z depend on z and t alone
        self._coloured: dict[int, int] = {}  # likewise, with the first of their targets
        self._sloped: set[int] = set()  # noises whose rows depend on the state
        for k, function in enumerate(self._columns):
            column, slopes = differentiate(function, times[0], states)
            rows = [i for i in axes if not is_zero(column[i])]
            self._sloped |= {k} if slopes else set()
            if any(state not in pair for _, state in slopes):
                self.targets += [Target("product", i, j, k) for i in rows for j in axes]
                self.targets += [Target("correction", i, k=k) for i in rows]
            elif rows and system.noises[k].white:
                self._white.append(k)
            elif rows:
                self._coloured[k] = len(self.targets)
                self.targets += [Target("tangent", j=j, k=k) for j in axes]
        self.noises = {target.k for target in self.targets if target.kind != "drift"}
        self.estimates_drift = bool(self._hidden)
        self._regression = Regression(system, pair, self._hidden, stats, device)

        known = [self._drift, *(self._columns[k] for k in (*self._white, *self._coloured))]
        steady = not self._hidden and not any(
            isinstance(value, Tensor) and value.numel() > 1
            for function in known
            for value in function(times, states)
        )
        end = float(stats.times[-1])
        at_end, self._singular = node_values(partial(self._known, end), grid, self._mesh)
        self._refuse_undefined(at_end)
        self._steady = self._split(at_end) if steady else None

    def observe(
        self, records: slice, states: Tensor, tangents: Mapping[int, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Positions z and targets, from states and tangents. All are (records, rows, paths)."""
        pair, time, true = self.pair, self._times[records], states.unbind(1)
        position = torch.stack([true[state] for state in pair], dim=1)
        if self._hidden:
            # In float64, as on the grid, or the two values at the guess would not cancel.
            guessed = self._regression.at_records(records, position.double())
            wide = [true[n].double() if n in self._hidden else y for n, y in enumerate(guessed)]
            actual, expected = self._drift(time, wide), self._drift(time, guessed)
        columns = {
            k: differentiate(self._columns[k], time, true)
            for k in self.noises.difference(self._coloured)
        }
        targets = position.new_empty(len(position), len(self.targets), position.shape[2])
        for row, target in enumerate(self.targets):
            if target.kind == "drift":
                targets[:, row] = actual[target.i] - expected[target.i]
                continue
            tangent = tangents[target.k].unbind(1)
            if target.kind == "tangent":
                targets[:, row] = tangent[pair[target.j]]
            elif target.kind == "product":
                targets[:, row] = columns[target.k][0][target.i] * tangent[pair[target.j]]
            else:
                slopes = columns[target.k][1].items()
                targets[:, row] = sum(s * tangent[n] for (i, n), s in slopes if i == target.i)
        return position, targets

    def coefficients(self, start: float, stop: float, means: Tensor) -> tuple[Tensor, Tensor]:
        """a (d, *points) and b (d, d, *points) over an interval with no breakpoint, in float64.

        `means` (targets, *points) belong to the middle of the interval.
        """
        a, b, *parts = self._steady or self._known_during(start, stop)
        a, b, rest = a.clone(), b.clone(), iter(parts)
        # Rough noise has no b at t = 0 itself, but the entries that are zero stay so.
        factors = {k: self.system.noises[k].tangent_scale(start, stop) for k in self.noises}
        factors = {k: min(factor, torch.finfo(torch.float32).max) for k, factor in factors.items()}
        for k, first in self._coloured.items():
            tangent = means[first : first + len(a)]
            b.addcmul_(next(rest).unsqueeze(1), tangent, value=factors[k])
            if k in self._sloped:
                a.add_((next(rest) * tangent).sum(1), alpha=factors[k])
        for row, target in enumerate(self.targets):
            if target.kind == "drift":
                a[target.i].add_(means[row])
            elif target.kind == "correction":
                a[target.i].add_(means[row], alpha=factors[target.k])
            elif target.kind == "product":
                b[target.i, target.j].add_(means[row], alpha=factors[target.k])
        return a, b

    def _known_during(self, start: float, stop: float) -> list[Tensor]:
        known = partial(self._known, start + _MIDDLE * (stop - start))
        if self._singular or start == stop:
            return self._split(node_values(known, self._grid, self._mesh)[0])
        return self._split(known(self._mesh))

    def _known(self, when: float, position: Tensor) -> Tensor:
        """What needs no estimate, as rows of one tensor, at positions (d, ...).

        These are a and b with white noise in them, then each other noise's column and its slopes.
        For white noise, g times its slope is one row: that is finite at 0 for g = sqrt(x).
        """
        time, states = position.new_full((), when), self._regression.at_time(when, position)
        cells = [(i, j) for i in range(len(position)) for j in range(len(position))]
        a = list(self._drift(time, states))
        b: list[Entry] = [0.0] * len(cells)
        others: list[Entry] = []
        for k in (*self._white, *self._coloured):
            column: Sequence[Entry]
            slopes: list[Entry] = []
            if k in self._sloped:
                column, jacobian = differentiate(self._columns[k], time, states)
                slopes = [jacobian.get((i, self.pair[j]), 0.0) for i, j in cells]
            else:
                column = self._columns[k](time, states)
            if k in self._coloured:
                others += [*column, *slopes]
                continue
            b = [old + column[i] * column[j] / 2 for old, (i, j) in zip(b, cells, strict=True)]
            for slope, (i, j) in zip(slopes, cells, strict=False):
                if not is_zero(slope):
                    a[i] = a[i] + slope * column[j] / 2
        return torch.stack([filled(row, position[0]) for row in (*a, *b, *others)])

    def _split(self, rows: Tensor) -> list[Tensor]:
        """The rows of `_known` as vectors (d, *points) and matrices (d, d, *points)."""
        d, orders = len(self.pair), [1, 2]
        for k in self._coloured:
            orders += [1, 2] if k in self._sloped else [1]
        parts = rows.split([d**order for order in orders])
        return [part.unflatten(0, (d,) * order) for part, order in zip(parts, orders, strict=True)]

    def _refuse_undefined(self, rows: Tensor) -> None:
        undefined = ~rows.isfinite().all(0)
        if bool(undefined.any()):
            node = self._mesh[:, undefined][:, 0].tolist()
            names = (self.system.names[state] for state in self.pair)
            where = ", ".join(f"{name} = {y:.4g}" for name, y in zip(names, node, strict=True))
            raise InputError(
                f"The drift or sigma is not finite at {where}, which is inside the box. "
                "Set model.bounds to a box on which the equations are defined."
            )


def _rows(system: System, observed: tuple[int, ...]) -> list[Function]:
    """The observed rows of the drift, then of each column of sigma. Others are not computed."""
    noises = range(len(system.noises))
    if trees := system.expressions:
        columns = (trees.drift, *([row[k] for row in trees.sigma] for k in noises))
        return [partial(_call_each, [entry(column[n]) for n in observed]) for column in columns]
    return [partial(_pick, function, observed) for function in functions(system)]


def _call_each(
    entries: Sequence[Callable[[Tensor, Sequence[Tensor]], Entry]],
    time: Tensor,
    states: Sequence[Tensor],
) -> list[Entry]:
    return [function(time, states) for function in entries]


def _pick(
    function: Function, rows: Sequence[int], time: Tensor, states: Sequence[Tensor]
) -> list[Entry]:
    entries = function(time, states)
    return [entries[row] for row in rows]
