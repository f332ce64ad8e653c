"""How a probability of first passage changes with a parameter, from the sampler's own paths.

The weighted paths near a level are integrated again from the same inputs, on either side of the
parameter's value, and counted. The difference is taken in the log odds, which are nearly straight,
so a step may change the probability by half. No path's derivative is needed, so jumps do no harm.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchfpk.errors import InputError
from torchfpk.expressions.evaluation import entry
from torchfpk.paths.transport import Transport
from torchfpk.problem import Parameter, System, Variant
from torchfpk.rare.crossings import FLOOR, Crossings
from torchfpk.rare.inputs import VECTOR, Inputs, Starts, increments_of, width
from torchfpk.rare.sampling import Outcome
from torchfpk.runtime import distributed
from torchfpk.sampling.integrator import Integrator
from torchfpk.sensitivity.differences import (
    LEAVES_THE_DOMAIN,
    Difference,
    choose_difference,
    difference_of,
)

_CHANGE = 0.45  # of the log odds, that a step is to make
_ALIKE = 0.4  # the ratio of the log odds of two events that share a step
_LARGEST = 0.1  # step, in the parameter's value
_SLIGHT = 0.2  # of `_CHANGE`: too little to measure
_MOVE, _FURTHEST = 0.02, 16.0  # of the quantity's spread, for such a parameter; and its multiple
_LIGHTER, _HEAVIER = 1e-3, 8.0  # times the heaviest path in an event: those that are near it
_UNDEFINED = 0.02  # of a probability


@dataclass(frozen=True, eq=False)
class _WeightedPaths:
    """This rank's, from all its strata."""

    inputs: Tensor  # (width, paths)
    weights: np.ndarray
    replica: np.ndarray
    replicas: int

    @classmethod
    def of(cls, outcome: Outcome[Crossings]) -> "_WeightedPaths":
        target, replicas = outcome.target, 0
        inputs = [target.like.new_empty(width(target.system, target.clock), 0)]
        weights, replica = [np.empty(0)], [np.empty(0, int)]
        for count, strata in outcome.kept:
            inputs += [each.inputs for each in strata]
            weights += [each.weights.cpu().numpy() for each in strata]
            replica += [each.replica.cpu().numpy() + replicas for each in strata]
            replicas += count
        return cls(torch.cat(inputs, 1), np.concatenate(weights), np.concatenate(replica), replicas)


class SlopeFinder:
    """For one run of the sampler, at some rows of its times."""

    def __init__(self, outcome: Outcome[Crossings], rows: np.ndarray) -> None:
        self._target, self._rows, self._kept = outcome.target, rows, _WeightedPaths.of(outcome)
        self._value = outcome.estimate.value[rows]
        kept, levels = self._kept, range(self._value.shape[1])
        self._weights = np.bincount(kept.replica, kept.weights, kept.replicas)
        self._paths, self._passed, _ = self._peaks(None, np.arange(len(kept.weights)), levels)
        self._own = self._sums(self._paths, self._passed)

    def __call__(self, parameter: Parameter) -> np.ndarray:
        """The slopes of the log odds, their standard errors and their steps, (3, rows, levels).

        They are NaN where the paths cannot tell. A rarer event responds more, so only events that
        are about equally rare share a step.
        """
        found = np.zeros((3, *self._value.shape))
        left = (self._value > FLOOR) & (self._value < 1 - 1e-12)
        rarity = np.abs(self._log_odds(self._own)[0]).clip(1)
        found[:, left & np.isinf(rarity)] = np.nan
        while (left := left & np.isfinite(rarity)).any():
            events = left & (rarity >= _ALIKE * rarity[left].max())
            found[:, events] = self._slopes(parameter, events, rarity[left].max())[:, events]
            left &= ~events
        return found

    def _slopes(self, parameter: Parameter, events: np.ndarray, rarity: float) -> np.ndarray:
        count = cache(self._counter(events))

        def effect(difference: Difference) -> float:
            """The larger change on either side, beyond its noise."""
            found = 0.0
            for variant in difference.variants[:2]:
                change, error = self._change(count(variant), self._own)
                beyond = np.nan_to_num(np.abs(change) - 2 * error, nan=np.inf)
                found = max(found, beyond[events].max() / _CHANGE)
                if not 0.5 <= found <= 2 and difference.step < _LARGEST * abs(parameter.value):
                    break  # another step will be tried anyway
            return found

        first = min(_CHANGE / (2 * rarity), _LARGEST)
        difference = choose_difference(parameter, effect, first, _LARGEST)
        if effect(difference) < _SLIGHT and (step := self._telling_step(parameter, difference)):
            size = abs(parameter.value)
            difference = choose_difference(parameter, effect, step / size, _FURTHEST * step / size)
        odds, shares = zip(*(self._log_odds(count(v)) for v in difference.variants), strict=True)
        with np.errstate(invalid="ignore"):
            value, error = difference.of(odds), self._error(difference.of(shares))
            # One side may bring in paths that the sampler has not seen, and the two then differ.
            if difference.variants[-1]:
                own, own_shares = self._log_odds(self._own)
                uneven = np.abs(sum(odds) - 2 * own) - 2 * self._error(sum(shares) - 2 * own_shares)
                error = np.hypot(error, (uneven / (2 * difference.step)).clip(0, np.abs(value)))
        found = np.stack([value, error, np.full_like(value, difference.step)])
        return np.where(np.isfinite(value), found, np.nan)

    def _telling_step(self, parameter: Parameter, difference: Difference) -> float:
        """For a value that is next to nothing, a step that moves the quantity by `_MOVE`. Else 0.

        It is taken only if the paths move in proportion to it all the way.
        """
        target, like = self._target, self._target.like.to(torch.float64)
        source = Inputs(target.system, target.clock, 0, like)
        blank = like.new_zeros(source.width, 2 * VECTOR)
        inputs = source.move(blank, like.new_ones(2 * VECTOR), torch.empty_like(blank))

        def values(variant: Variant | None) -> Tensor:
            system, quantity = (variant or target).system, (variant or target).quantity
            integrator = Integrator(system, target.clock, like)
            states = integrator(*self._moved(system, inputs.clone())).states.unbind(1)
            assert quantity
            return cast(Tensor, entry(quantity)(like.new_tensor(integrator.times[:, None]), states))

        def move(trial: Difference) -> float:
            return float(
                (values(trial.variants[0]) - own).square().mean(1).max().sqrt() / own.std(1).max()
            )

        own = values(None)
        if not (parameter.value and 0 < (found := move(difference)) < _MOVE / 2):
            return 0.0
        with suppress(InputError):
            step = difference.step * _MOVE / found
            return step if abs(move(difference_of(parameter, step)) / _MOVE - 1) < 0.3 else 0.0
        return 0.0

    def _moved(self, system: System, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The starts and the increments of a variant. The inputs are overwritten."""
        target, increments = self._target, increments_of(inputs, system)
        for k, (old, new) in enumerate(zip(target.system.noises, system.noises, strict=True)):
            if new is not old:
                increments[k] = Transport(old, new, target.clock, inputs.device)(increments[k])
        return Starts(system, inputs)(inputs), increments

    def _counter(self, events: np.ndarray) -> Callable[[Variant | None], np.ndarray]:
        """What gives the `_sums` of some events under a variant, from the paths near them."""
        (columns,), weights = np.nonzero(events.any(0)), self._kept.weights
        levels = range(columns[0], columns[-1] + 1)
        # A stratum's weight says how deep it lies. Those far deeper are taken not to change.
        at_rows = self._passed[:, self._target.mark_of(self._rows), None]
        reached = at_rows > np.arange(events.shape[1])
        heaviest = (weights[self._paths, None, None] * reached).max(0, initial=0)
        heaviest = distributed.largest(torch.from_numpy(heaviest)).numpy()[events]
        light = weights < _LIGHTER * heaviest.min()
        (near,) = np.nonzero(~light & (weights <= _HEAVIER * heaviest.max()))
        deep = self._sums(self._paths[light[self._paths]], self._passed[light[self._paths]])

        def count(variant: Variant | None) -> np.ndarray:
            if variant is None:
                return self._own
            paths, passed, undefined = self._peaks(variant, near, levels)
            ratios = Starts(variant.system, self._target.like).reweighting(self._kept.inputs)
            sums = deep + self._sums(paths, passed, ratios[paths])
            lost = weights[paths[undefined & (passed[:, -1] < levels.stop)]].sum()
            lost, counted = _total(np.array([lost, sums.sum(0)[events].max()]))
            if lost > _UNDEFINED * counted:
                raise InputError(LEAVES_THE_DOMAIN)
            return sums

        return count

    def _peaks(
        self, variant: Variant | None, chosen: np.ndarray, levels: range
    ) -> list[np.ndarray]:
        """As `PathPeaks` for some of the kept paths, if every lower level is taken as reached."""
        target, like = self._target, self._target.like
        system, finder = (variant or target).system, target.finder_for(variant, levels)
        inputs = self._kept.inputs[:, torch.from_numpy(chosen).to(like.device)]
        generator = torch.Generator(like.device).manual_seed(0)
        found = finder(*self._moved(system, inputs), generator)
        return [chosen[found.paths], found.passed + levels.start, found.undefined]

    def _sums(
        self, paths: np.ndarray, passed: np.ndarray, ratios: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """The weight in each event, (replicas, times, levels)."""
        kept = self._kept
        sums = self._target.reached(
            passed, kept.weights[paths] * ratios, kept.replica[paths], kept.replicas
        )
        return sums.cpu().numpy()[:, self._rows]

    def _log_odds(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of each event, and what each replica adds to them, to first order."""
        others = (self._weights[:, None, None] - sums).clip(0)
        inside, outside = _total(np.stack([sums.sum(0), others.sum(0)]))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(inside / outside), sums / inside - others / outside

    def _change(self, sums: np.ndarray, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (new, new_shares), (old, old_shares) = self._log_odds(sums), self._log_odds(before)
        with np.errstate(invalid="ignore"):
            return new - old, self._error(new_shares - old_shares)

    def _error(self, shares: np.ndarray) -> np.ndarray:
        (replicas,) = _total(np.array([float(len(shares))]))
        return np.sqrt(_total(np.square(shares).sum(0)) * replicas / (replicas - 1))


def _total(values: np.ndarray) -> np.ndarray:
    return distributed.total(torch.from_numpy(values)).numpy()
