"""Which of some levels a quantity reaches along each path, and when.

The paths are recorded at every step, and wherever a step is split. Most of a path is far from every
level, which a bound over a block of records shows. The rest goes to `Bisection`, in float64.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.intervals import may_be_undefined
from torchfpk.expressions.trees import combine_states, states_in
from torchfpk.paths.clock import Clock
from torchfpk.problem import System
from torchfpk.rare import bridges
from torchfpk.rare.bisection import Bisection, Segments
from torchfpk.rare.steps import sigma_at_start
from torchfpk.sampling.integrator import Integrator

_BLOCK = 8  # intervals between records
_SMOOTH = 0.95  # the roughness above which a noise makes no bridge


class PathPeaks(NamedTuple):
    """Of the paths that come near a level, or near to being undefined. No other reaches any."""

    paths: np.ndarray
    passed: np.ndarray  # (paths, marks): how many of the levels have been reached
    possible: np.ndarray  # the same, if all that is left in doubt is counted
    undefined: np.ndarray  # (paths,), those that met a NaN. Nothing after that counts


class PeakFinder:
    """For paths on one clock. The `marks` are the increasing steps at which an answer is due."""

    def __init__(
        self,
        system: System,
        quantity: Sum,
        levels: np.ndarray,
        marks: np.ndarray,
        like: Tensor,
        clock: Clock,
    ) -> None:
        # Bounds on x and on y are no use for x - y if both move alike.
        self._quantity, matrix = combine_states(quantity, len(system.names))
        self._system, self._dt, self._used = system, clock.dt, sorted(states_in(quantity))
        self._mixing, self._speeds = matrix[:, self._used], matrix[:, -1]
        sigma = [sigma_at_start(system, like)[i] for i in self._used]
        self.rough = [  # the noises that act on the quantity's states directly, and are rough
            k
            for k, noise in enumerate(system.noises)
            if any(isinstance(row[k], Tensor) or row[k] for row in sigma)
            and bridges.roughness(noise, clock.dt) < _SMOOTH
        ]
        entries = [[row[k] for k in self.rough] for row in sigma]
        varies = any(isinstance(entry, Tensor) for row in entries for entry in row)
        self._constant = None if varies else entries
        self._recorded = list(range(len(system.names))) if varies else self._used
        self._integrator = Integrator(
            system, clock, like, range(clock.steps + 1), self._recorded, breakpoints=True
        )
        self._times, places = self._integrator.times, self._integrator.places
        self._lengths, self._marks = np.diff(self._times), np.searchsorted(marks, places - 1e-9)
        self._steps = np.floor((places[:-1] + places[1:]) / 2).astype(int).clip(max=clock.steps - 1)
        self._noises = [system.noises[k] for k in self.rough]
        self._bisection = Bisection(self._quantity, levels, self._noises, clock.dt)
        variables = len(self._mixing) * (4 + varies * len(self.rough))
        self.values = len(places) * (len(self._recorded) + variables)

    def __call__(self, starts: Tensor, increments: Tensor, generator: torch.Generator) -> PathPeaks:
        recorded = self._integrator(starts, increments).states
        states = recorded if self._constant is not None else recorded[:, self._used]
        sigma = self._sigma(recorded)
        if self._speeds.any() or not np.array_equal(self._mixing, np.eye(len(self._used))):
            mixing, escaped = sigma.new_tensor(self._mixing), states[:, :1].isinf()
            moved = sigma.new_tensor(np.outer(self._times, self._speeds))[..., None]
            states = (mixing @ states.double() + moved).masked_fill_(escaped, torch.inf)
            sigma = torch.einsum("ij,tjkp->tikp", mixing, sigma)
        if len(sigma) > 1:  # its root mean square over each interval, along a straight line
            mean = (sigma[:-1] + sigma[1:]) / 2
            sigma = mean.hypot(sigma.diff(dim=0) / 12**0.5).copysign_(mean)
        if self.rough and len(self._lengths) > self._steps[-1] + 1:
            states[1:] += self._within_split_steps(sigma, states.shape[2], generator)
        seed = torch.randint(2**62, (), generator=generator, device=generator.device)
        with np.errstate(all="ignore"):
            return self._peaks(states, sigma, np.random.default_rng(int(seed)))

    def _sigma(self, recorded: Tensor) -> Tensor:
        """(records, states, rough noises, paths), with 1 for an axis along which it is constant."""
        if self._constant is not None:
            return recorded.new_tensor(self._constant, dtype=torch.float64)[None, :, :, None]
        times = torch.tensor(self._times[:, None], device=recorded.device)
        rows = self._system.sigma(times, recorded.unbind(1))
        entries = [recorded.new_tensor(0) + rows[i][k] for i in self._used for k in self.rough]
        table = torch.stack(torch.broadcast_tensors(times, *entries)[1:], dim=1).double()
        return table.nan_to_num_(0, 0, 0).unflatten(1, (len(self._used), -1))

    def _within_split_steps(self, sigma: Tensor, paths: int, generator: torch.Generator) -> Tensor:
        """What the intervals' ends lack of their steps' bridges, (intervals, d, paths).

        The parts of a step share one increment. Its bridge is Brownian, on the clock of sigma's
        square, so that a burst has the whole of it.
        """
        steps = torch.tensor(self._steps, device=sigma.device)
        firsts = torch.searchsorted(steps, steps)
        lasts = torch.searchsorted(steps, steps, right=True) - 1

        def since_the_step_began(parts: Tensor) -> Tensor:
            total = parts.cumsum(0)
            return total - (total - parts)[firsts]

        offsets = sigma.new_zeros(len(steps), len(self._mixing), paths)
        for k, noise in enumerate(self._noises):
            intensity = 4 * bridges.middle_variance(noise, np.array(self._dt)) / self._dt
            sizes = (
                sigma[:, :, k] * sigma.new_tensor(np.sqrt(intensity * self._lengths))[:, None, None]
            )
            normals = sigma.new_empty(len(steps), 1, paths).normal_(generator=generator)
            free, variance = since_the_step_began(sizes * normals), since_the_step_began(sizes**2)
            offsets += free - (variance / variance[lasts]).nan_to_num_(0, 0, 0) * free[lasts]
        return offsets

    def _peaks(self, states: Tensor, sigma: Tensor, random: np.random.Generator) -> PathPeaks:
        bisection, count = self._bisection, len(self._lengths)
        paths, path, interval = self._near_levels(states, sigma)
        found, entries = states.cpu().numpy(), sigma.cpu().numpy()
        segments = replace(self._segments(found, entries, interval, paths[path]), path=path)
        first = bisection.value(self._times[0], found[0][:, paths].astype(float))
        values = bisection.value(segments.time + segments.length, segments.last)
        first_nan = np.where(np.isnan(first), 0, count)
        np.minimum.at(first_nan, path[np.isnan(values)], interval[np.isnan(values)])
        if not (defined := interval < first_nan[path]).all():
            segments, values = segments[defined], values[defined]
        passed = bisection.count(first)[:, None].repeat(self._marks[-1] + 1, axis=1)
        bisection.note(passed, segments, values)
        possible = bisection.search(segments, passed, random)
        return PathPeaks(paths, passed, possible, first_nan < count)

    def _near_levels(self, states: Tensor, sigma: Tensor) -> tuple[np.ndarray, ...]:
        """The paths that need a closer look; and each interval that does, by its place in those."""
        bisection, count = self._bisection, len(self._lengths)
        ends = np.r_[0:count:_BLOCK, count]
        low, high = self._boxes(states, sigma)
        bounds = bisection.enclose(
            self._times[ends[:-1], None], self._times[ends[1:], None], low, high
        )
        upper = bounds[self._quantity][1]
        doubtful = may_be_undefined(bounds) | np.isnan(upper) | ~np.isfinite(high[0])
        (paths,) = np.nonzero(((upper >= bisection.levels[0]) | doubtful).any(0))
        upper, doubtful = upper[:, paths], doubtful[:, paths]
        # A block can add only a level that has not been reached by its start.
        at_starts = states[ends[:-1]].cpu().numpy()[..., paths].swapaxes(0, 1).astype(float)
        counts = bisection.count(bisection.value(self._times[ends[:-1], None], at_starts))
        block, path = np.nonzero(
            (upper >= bisection.levels[np.maximum.accumulate(counts)]) | doubtful
        )
        interval = (block[:, None] * _BLOCK + np.arange(_BLOCK)).ravel()
        return paths, path.repeat(_BLOCK)[interval < count], interval[interval < count]

    def _boxes(self, states: Tensor, sigma: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each state can be in each block, (d, blocks, paths)."""
        variances = [bridges.middle_variance(noise, self._lengths) for noise in self._noises]
        variance = sigma.new_tensor(
            np.reshape(variances, (-1, len(self._lengths))).T[:, None, :, None]
        )
        radius = self._bisection.radius((sigma**2 * variance).sum(2).amax(0).cpu().numpy())
        size = min(_BLOCK, len(self._lengths))
        blocks = [states.unfold(0, size + 1, size).movedim(-1, 1)]
        if len(self._lengths) % size:  # the last block reaches back, to be as long as the others
            blocks.append(states[None, -size - 1 :])
        low, high = (
            torch.cat([extreme(block, 1) for block in blocks]).double().cpu().numpy()
            for extreme in (torch.amin, torch.amax)
        )
        # A parabola that peaks in a block sags by at most 1 / size^2 of its range there.
        margin = radius + (high - low) * (2 / size**2)
        return (low - margin).swapaxes(0, 1), (high + margin).swapaxes(0, 1)

    def _segments(
        self, states: np.ndarray, sigma: np.ndarray, interval: np.ndarray, path: np.ndarray
    ) -> Segments:
        count, lengths = len(self._lengths), self._lengths
        around = (interval + np.arange(-1, 3)[:, None]).clip(0, count)
        rows = around[:, None] * len(self._mixing) + np.arange(len(self._mixing))[:, None]
        before, first, last, after = states.take(rows * states.shape[2] + path).astype(float)
        entries = np.broadcast_to(sigma, (count, *sigma.shape[1:3], states.shape[2]))
        entries = entries[interval, :, :, path].transpose(1, 2, 0)
        # The curvature is the lesser of those at the two ends, so that a kink makes no overshoot.
        early, own, late = (lengths[(interval + k).clip(0, count - 1)] for k in (-1, 0, 1))
        slope = (last - first) / own
        left = ((first - before) / early - slope) / (early + own)
        right = (slope - (after - last) / late) / (own + late)
        left, right = (
            np.where(interval > 0, left, right),
            np.where(interval < count - 1, right, left),
        )
        bend = np.where(np.abs(left) < np.abs(right), left, right)
        sag = np.where((left * right > 0) & ~entries.any(1), bend * own**2 / 4, 0)
        mark, time = self._marks[interval + 1], self._times[interval]
        return Segments(
            path, mark, time, own, first, last, np.nan_to_num(sag, posinf=0, neginf=0), entries
        )
