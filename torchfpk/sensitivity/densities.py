"""How densities and moments change with a parameter: paths on either side, from common normals.

The step is finite, and changes a probability by 0.01 or so. Where paths keep together this is as
good as their own derivative. Where they part, at a saddle, a jump or in chaos, it is still right.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.errors import InputError
from torchfpk.grid import Grid
from torchfpk.paths.knots import Knots
from torchfpk.paths.normals import BLOCK
from torchfpk.problem import Parameter, Problem, System, Variant
from torchfpk.runtime import distributed, monitor
from torchfpk.sampling.integrator import Integrator, wrap
from torchfpk.sampling.recording import CommonDraws
from torchfpk.sampling.sums import power_sums
from torchfpk.sensitivity.differences import LEAVES_THE_DOMAIN, Difference, choose_difference
from torchfpk.sensitivity.shares import node_shares

GROUPS = 8  # of paths, whose scatter gives the error
_CHANGE, _MOST_CHANGE = 0.004, 0.03  # of any probability, beyond its noise, that a step is to make
_MOVE = 0.06  # of a typical path, in the paths' spread
_FIRST, _LARGEST = 0.02, 0.1  # steps, in the parameter's value
_TRIAL_PATHS, _TRIAL_TIMES = 2048, 5  # of the snapshots, and as many of the other times
_TRIAL_POINTS = 25  # per axis of a joint density, which only has to show a change in dependence
_VALUES = 2**22, 2**27  # in a chunk's increments and records, on a CPU and on a GPU


@dataclass(frozen=True, eq=False)
class Changes:
    """One view's derivatives before smoothing. Each array begins with (groups, parameters)."""

    joint: np.ndarray  # (..., snapshots, *nodes), of the shares at the nodes
    marginals: tuple[np.ndarray, ...]  # (..., times, nodes)
    moments: np.ndarray  # (..., times, axes, 4)
    escaped: np.ndarray  # (..., times, axes, 2); NaN where a path has left the domain


class Differencer:
    """For a problem's views on their `grids`, at the times of some knots."""

    def __init__(
        self,
        problem: Problem,
        grids: Sequence[Grid],
        knots: Knots,
        seed: int,
        like: Tensor,
        balanced: bool,
        escapes: bool,
    ) -> None:
        self._system, self._like, self._escapes = problem.system, like, escapes
        self._states = sorted({state for view in problem.views for state in view.observed})
        self._views = [
            ([self._states.index(state) for state in view.observed], grid)
            for view, grid in zip(problem.views, grids, strict=False)
        ]
        self._times = knots.places[knots.rows] * knots.clock.dt
        self._snapshots = [int(np.abs(self._times - t).argmin()) for t in problem.snapshots]
        self._draws = CommonDraws(self._system, knots, seed, like, balanced)
        recorded, order = np.unique(knots.rows, return_inverse=True)
        self._order = slice(None) if len(recorded) == len(order) else order.tolist()

        def integrator(system: System) -> Integrator:
            steps, splits = recorded.tolist(), knots.splits
            return Integrator(system, knots.clock, like, steps, self._states, splits=splits)

        self._integrator = cache(integrator)
        values = knots.spans * len(self._system.noises) + len(order) * len(self._states)
        self._chunk = max(_VALUES[like.is_cuda] // values, BLOCK)

    def choose(self, parameter: Parameter) -> Difference:
        """Its step, from a few paths that are the same on every rank. Raises InputError if none."""

        def effect(difference: Difference) -> float:
            (before, unmoved), found = self._unmoved, 0.0
            after, tables = self._below(difference.variants[0])
            for moved, own in zip(tables, unmoved, strict=True):
                change = moved.sub_(own).mean(1, keepdim=True)
                noise = (moved.sub_(change).square_().mean(1).amax(1) / (GROUPS - 1)).sqrt()
                found = max(found, float((change.abs().amax((1, 2)) - 2 * noise).max()))
            spread = before.nan_to_num(0, 0, 0).std(2, keepdim=True)
            moves = (
                ((after - before) / spread.maximum(spread.median(0).values)).abs().nan_to_num(0, 0)
            )
            # Where paths part, a longer step gains more in noise than it loses in bias.
            parted = float((moves > 1).double().mean(2).max())
            change_wanted = min(_CHANGE + 4 * math.sqrt(parted / _TRIAL_PATHS), _MOST_CHANGE)
            # Where most keep together it gains nothing, even if the law hardly changes.
            typical = float(moves.median(2).values.max())
            moved_too = typical / _MOVE * _CHANGE if typical < 5 * _MOVE else 0.0
            return max(found, moved_too) / change_wanted

        return choose_difference(parameter, effect, _FIRST, _LARGEST)

    def __call__(self, differences: Sequence[Difference], samples: int) -> list[Changes]:
        """Each view's, from about so many paths on each side."""
        nodes = sum(math.prod(grid.points) for _, grid in self._views)
        limits.require(
            16.0 * GROUPS * len(differences) * len(self._snapshots) * nodes,
            limits.TABLE_BYTES,
            "bytes for the sensitivities",
            "Lower grid.points, or ask for fewer parameters or snapshots.",
        )
        parts = math.ceil(samples / GROUPS / self._chunk)  # of a group
        size = math.ceil(samples / GROUPS / parts / BLOCK) * BLOCK
        some = self._paths(None, range(BLOCK))
        origin = some.nan_to_num(0, 0, 0).median(2).values
        totals = [
            t.new_zeros(GROUPS, len(differences), *t.shape) for t in self._tables(some, origin)
        ]
        mine = distributed.share(GROUPS * parts)
        for part in mine:
            paths = range(_TRIAL_PATHS + part * size, _TRIAL_PATHS + (part + 1) * size)
            for index, difference in enumerate(differences):
                sides = [self._tables(self._paths(v, paths), origin) for v in difference.variants]
                for total, *values in zip(totals, *sides, strict=True):
                    total[part // parts, index] += difference.of(values) / parts
            monitor.report("sensitivities", (part + 1 - mine.start) / len(mine))
        moments, lost, *tables = (distributed.total(each).cpu().numpy() for each in totals)
        found = []
        for columns, _ in self._views:
            marginals = tuple(tables.pop(0) for _ in columns)
            joint = tables.pop(0) if len(columns) == 2 else marginals[0][:, :, self._snapshots]
            found.append(Changes(joint, marginals, moments[..., columns, :], lost[..., columns, :]))
        return found

    @cached_property
    def _unmoved(self) -> tuple[Tensor, list[Tensor]]:
        return self._below(None)

    def _below(self, variant: Variant | None) -> tuple[Tensor, list[Tensor]]:
        """Paths at a few times, and each view's share below every node, (times, groups, nodes)."""
        last, count = len(self._times) - 1, _TRIAL_TIMES
        some = np.array(self._snapshots)[np.linspace(-1, -len(self._snapshots), count).astype(int)]
        rows = np.union1d(np.geomspace(1, last + 1, count).round().astype(int) - 1, some).tolist()
        found = self._paths(variant, range(_TRIAL_PATHS))[rows].unflatten(2, (GROUPS, -1))
        if found.isnan().any():
            raise InputError(LEAVES_THE_DOMAIN)
        tables = []
        for columns, grid in self._views:
            positions = found[:, columns].transpose(1, 2).flatten(0, 1)
            tables += [
                node_shares(positions[:, [i]], grid, [i]).cumsum(1) for i in range(len(columns))
            ]
            if len(columns) == 2:
                coarse = replace(grid, points=(_TRIAL_POINTS,) * 2)
                tables.append(node_shares(positions, coarse, [0, 1]).cumsum(1).cumsum(2))
        return found.flatten(2), [table.reshape(len(rows), GROUPS, -1) for table in tables]

    def _paths(self, variant: Variant | None, paths: range) -> Tensor:
        """(times, observed states, paths). A period stays where the model has it."""
        system = variant.system if variant else self._system
        found = self._integrator(system)(*self._draws(system, paths)).states[self._order]
        return wrap(self._system, found, self._states)

    def _beyond(self, found: Tensor) -> Tensor:
        """The shares below and above the box, (2, times, states), which count as escaped."""
        shares = found.new_zeros(2, *found.shape[:2])
        for columns, grid in self._views:
            for axis, column in enumerate(columns):
                for side, (end, sign) in enumerate(zip(grid.bounds[axis], (-1, 1), strict=True)):
                    cells = (found[:, column] - end) * (sign / grid.spacing[axis])
                    shares[side, :, column] = cells.clamp_(0, 1).mean(1)
        return shares

    def _tables(self, found: Tensor, origin: Tensor) -> list[Tensor]:
        """The moments, the shares that have escaped, and each view's shares at its nodes."""
        powers, _, _, lost = power_sums(found, origin, None)
        first, second, third, fourth = powers[1:] / powers[0]
        variance = second - first**2
        # Where there is no spread, what is left of it is rounding.
        variance = variance.where(variance > 1e-12 * second, 0.0)
        skew = third - first * (3 * second - 2 * first**2)
        peak = fourth - first * (4 * third - first * (6 * second - 3 * first**2))
        shape = [
            (m / variance**k).where(variance > 0, math.nan) for m, k in ((skew, 1.5), (peak, 2))
        ]
        escaped = (self._beyond(found) if self._escapes else 0 * lost[:2]).where(
            lost[2] == 0, math.nan
        )
        tables = [torch.stack([first, variance.sqrt(), *shape], -1), escaped.movedim(0, -1)]
        for columns, grid in self._views:
            tables += [node_shares(found[:, k : k + 1], grid, [i]) for i, k in enumerate(columns)]
            if len(columns) == 2:
                tables.append(node_shares(found[self._snapshots][:, columns], grid, [0, 1]))
        return tables
