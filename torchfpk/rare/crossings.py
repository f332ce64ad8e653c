"""The events that a quantity has reached some levels by some times."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.evaluation import entry
from torchfpk.expressions.trees import states_in
from torchfpk.paths.clock import Clock, brackets
from torchfpk.problem import System
from torchfpk.rare import coordinates, peaks
from torchfpk.rare.inputs import Inputs
from torchfpk.rare.replicas import Estimate, Sums
from torchfpk.rare.splitting import ReactionCoordinates, Stratum
from torchfpk.rare.steps import sigma_at_start, weak_order
from torchfpk.sampling.integrator import Integrator

FLOOR = 1e-16  # a level that is less probable than this is not pursued
_DENSE_TIMES = 100
_EXPLORING = 0.3  # the share of the paths that is not led by the quantity's peak


class Crossings:
    """The events (times, levels), at `times`: the snapshots and an even choice of the steps.

    Most paths are led by the quantity's peak. The others go towards its peak in each part of the
    run, and towards the ends of the states.
    """

    chains = 64

    def __init__(
        self,
        system: System,
        quantity: Sum,
        levels: np.ndarray,
        snapshots: Sequence[float],
        like: Tensor,
        clock: Clock,
    ) -> None:
        self.system, self.clock = system, clock
        self._function = entry(quantity)
        self._levels = like.new_tensor(levels, dtype=torch.float64)
        self._used = sorted(states_in(quantity))
        self._watched = coordinates.watched(system, self._used)

        sigma = sigma_at_start(system, like)
        self._felt = [  # the noises that act on the quantity directly, and are rough
            k
            for k, noise in enumerate(system.noises)
            if any(isinstance(sigma[i][k], Tensor) or sigma[i][k] for i in self._used)
            and peaks.roughness(noise, clock.dt) < 0.95
        ]
        varies = any(isinstance(sigma[i][k], Tensor) for i in self._used for k in self._felt)
        self._needed = list(range(len(system.names))) if varies else self._used
        exponents = [2 * peaks.roughness(system.noises[k], clock.dt) for k in self._felt]
        self.order = min(weak_order(system, clock.dt, like), *exponents, 1 if exponents else 2, 2)
        self.values = clock.steps * (max(len(self._needed), len(self._watched)) + 8)

        self._for_scores = Integrator(system, clock, like, states=self._watched)
        self._integrators = [
            Integrator(system, clock.coarser(k), like, states=self._needed) for k in (1, 2)
        ]
        records, self._record_times = clock.record_times, self._times(clock.records)
        before, fraction = brackets(np.array(snapshots), records)
        even = np.linspace(0, len(records) - 1, _DENSE_TIMES + 1).round().astype(int)
        self._marks = np.unique(np.r_[even, before[fraction < 1], before[fraction > 0] + 1])
        apart = np.abs(records[self._marks, None] - snapshots).min(1) > 1e-6 * clock.dt
        self.times = np.union1d(records[self._marks[apart]], snapshots)

        exploring = coordinates.WINDOWS + coordinates.count_excursions(system, len(self._watched))
        shares = np.r_[1 - _EXPLORING, np.full(exploring, _EXPLORING / exploring)]
        self.coordinates = ReactionCoordinates(self._scores, shares, FLOOR, float(levels[-1]))

    def empty(self, replicas: int) -> Sums:
        """Pooled, per level: the paths that left the equations' domain before they reached it."""
        shape = (2, replicas, len(self.times), len(self._levels))
        return Sums(self._levels.new_zeros(shape), (torch.zeros_like(self._levels),))

    def aim(self, estimate: Estimate) -> np.ndarray:
        wanted = np.zeros(estimate.value.shape, dtype=bool)
        wanted[-1] = estimate.value[-1] > FLOOR
        if wanted.any():
            self.coordinates = replace(self.coordinates, goal=float(self._levels[wanted.sum() - 1]))
        return wanted

    def add(self, tally: Sums, source: Inputs, stratum: Stratum) -> None:
        starts, increments = source.starts(stratum.inputs), source.increments(stratum.inputs)
        for coarse, events in enumerate(tally.events):
            found = self._integrators[coarse](starts, increments).states
            highest, undefined = self._highest(found, source.generator)
            if not coarse:
                short = highest.amax(0)[undefined] < self._levels[:, None]
                tally.pooled[0].add_(short.double() @ stratum.weights[undefined])
            counts = (highest.amax(0) >= self._levels[0]) & (stratum.weights > 0)
            if counts.any():
                sample = highest[:, counts], stratum.weights[counts], stratum.replica[counts]
                events += self._reached(*sample, len(events))

    def _scores(self, source: Inputs, inputs: Tensor) -> Tensor:
        states = self._for_scores(source.starts(inputs), source.increments(inputs)).states
        values = self._quantity(self._record_times, self._by_index(states, self._watched))
        windows = coordinates.window_peaks(values)
        # A path that is not finite goes to the end of the splitting, and is judged there.
        peak = torch.where(states[-1, 0].isfinite(), windows.amax(0), torch.inf)
        ends = coordinates.excursions(self.system, source, inputs, coordinates.sparse(states))
        return torch.cat([peak[None], windows, ends]).nan_to_num_(torch.inf, torch.inf)

    def _highest(self, found: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The peak from the mark before to each mark, (marks, paths); and which paths met a NaN."""
        steps = len(found) - 1
        times = self._times(steps + 1)
        states = self._by_index(found, self._needed)
        values = self._quantity(times, states)
        if not found[-1].isfinite().all():
            values = torch.where(found.isinf().any(1), torch.inf, values)
        if self._felt:
            between = peaks.bridge_peaks(values, self._variance(times, states, values), generator)
        else:
            between = peaks.smooth_peaks(values)
        undefined = values.amax(0).isnan()
        if undefined.any():
            between = torch.fmax(between, values[:-1])
            between.masked_fill_(values[:-1].isnan().cumsum(0) > 0, -torch.inf)
        ends = self._marks * steps // self._marks[-1]
        mark = torch.tensor(np.searchsorted(ends, np.arange(1, steps + 1)), device=found.device)
        highest = values.new_full((len(ends), values.shape[1]), -torch.inf)
        highest[0] = values[0].nan_to_num(-torch.inf, torch.inf, -torch.inf)
        highest.scatter_reduce_(0, mark[:, None].expand_as(between), between, "amax")
        return highest, undefined

    def _variance(self, times: Tensor, states: list[Tensor], values: Tensor) -> Tensor:
        """Of the bridge from each point: how far each rough noise moves the quantity in a step.

        The lesser of the moves up and down is taken, so that a jump in the quantity adds nothing.
        """
        dt = self.clock.end / (len(times) - 1)
        constant = len(self._needed) < len(states)
        sigma = (
            sigma_at_start(self.system, values) if constant else self.system.sigma(times, states)
        )
        variance = torch.zeros_like(values)
        for k in self._felt:
            noise, moves = self.system.noises[k], []
            size = float(noise.deviation(np.array([dt]))[0])
            for sign in (size, -size):
                moved = [
                    y + sign * sigma[i][k] if i in self._used else y for i, y in enumerate(states)
                ]
                moves.append((self._quantity(times, moved) - values).abs_())
            gain = torch.minimum(*moves)
            variance.addcmul_(gain, gain, value=peaks.bridge_variance(peaks.roughness(noise, dt)))
        return variance

    def _reached(self, highest: Tensor, weights: Tensor, replica: Tensor, replicas: int) -> Tensor:
        """The weight that has reached each level by each time, (replicas, times, levels)."""
        marks, levels = len(highest), len(self._levels)
        running = highest.T.contiguous().cummax(1).values.double()
        passed = torch.bucketize(running, self._levels, right=True)
        cells = (replica[:, None] * marks + torch.arange(marks, device=replica.device)) * (
            levels + 1
        )
        sums = weights.new_zeros(replicas * marks * (levels + 1))
        sums.index_add_(0, (cells + passed).flatten(), weights.repeat_interleave(marks))
        sums = sums.view(replicas, marks, -1).flip(2).cumsum(2).flip(2)[..., 1:]
        before, fraction = brackets(self.times, self.clock.record_times[self._marks])
        return sums[:, before].lerp(sums[:, before + 1], sums.new_tensor(fraction[:, None]))

    def _times(self, count: int) -> Tensor:
        return self._levels.new_tensor(np.linspace(0, self.clock.end, count)[:, None])

    def _by_index(self, found: Tensor, states: list[int]) -> list[Tensor]:
        """An entry per state of the system. Those that were not recorded are never read."""
        rows = dict(zip(states, found.unbind(1), strict=True))
        return [rows.get(state, found[:, 0]) for state in range(len(self.system.names))]

    def _quantity(self, times: Tensor, states: list[Tensor]) -> Tensor:
        return cast(Tensor, self._function(times, states)).expand_as(states[0])
