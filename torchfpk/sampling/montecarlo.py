"""Plain Monte Carlo: independent paths with no tangent, whose steps land on every snapshot."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.paths.clock import Clock, landing_clock, landings
from torchfpk.problem import Problem
from torchfpk.runtime import distributed
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.pilot import STIFF, domain_error

FEWEST_STEPS = 16  # on which a snapshot rests


@dataclass(frozen=True, eq=False)
class Pass:
    """Paths on one clock, and the time that each of some steps stands for."""

    clock: Clock
    times: dict[int, float]  # by step, in order


def plan_passes(
    snapshots: Sequence[float], dt: float, dense: int = 0, fewest: float = FEWEST_STEPS
) -> list[Pass]:
    """Clocks that between them land on every snapshot, after `fewest` steps or more.

    The first has about `dense` more times.
    """
    left, passes = list(snapshots), list[Pass]()
    remedy = f"Raise paths.dt or reference.dt, if set. {STIFF}"
    limits.require(max(left) / dt, limits.PATH_STEPS, "steps per path", remedy)
    while left:
        # The times of a short clock are spread over a few octaves, which it then serves at once.
        shortest = min(time for time in left if time > max(left) / 4)
        least = math.ceil(fewest * max(left) / shortest)
        clock = landing_clock([t for t in left if t >= min(shortest, fewest * dt)], dt, least)
        landed = landings(clock, left).items()
        times = {step: time for step, time in landed if step >= fewest or time == 0}
        left = [time for time in left if time not in times.values()]
        if dense and not passes:
            steps = range(0, clock.steps, max(1, clock.steps // dense))
            others = {k: k / clock.steps * clock.end for k in steps if k not in dict(landed)}
            times = {0: 0.0} | others | times
        passes.append(Pass(clock, dict(sorted(times.items()))))
    return passes


class MonteCarlo:
    """Batches of a problem's paths, as its observed states at `times`."""

    def __init__(
        self,
        problem: Problem,
        dt: float,
        seed: int,
        stream: Stream,
        like: Tensor,
        dense: int = 0,
        fewest: float = FEWEST_STEPS,
    ) -> None:
        self.problem, self.like = problem, like
        self._seed, self._stream, self._batches = seed, stream, 0
        self.passes = plan_passes(problem.snapshots, dt, dense, fewest)
        self.times = np.unique([time for each in self.passes for time in each.times.values()])
        self.states = sorted({state for view in problem.views for state in view.observed})
        self.steps = sum(each.clock.steps for each in self.passes)
        self.escapes = False  # whether any path so far went to infinity

    def rows(self, times: Sequence[float]) -> list[int]:
        """Where some times are in `times`."""
        return np.searchsorted(self.times, times).tolist()

    def columns(self, states: Sequence[int]) -> list[int]:
        """Where some states are in `states`."""
        return [self.states.index(state) for state in states]

    def batch(self, samples: int, stage: str) -> Iterator[tuple[Pass, Tensor]]:
        """A batch that is independent of earlier ones, in chunks of (times, states, paths)."""
        first, self._batches = self._batches * limits.SNAPSHOTS, self._batches + 1
        for number, each in enumerate(self.passes, start=first):
            seed = derive_seed(self._seed, self._stream, number)
            ensemble = Ensemble(self.problem.system, each.clock, samples, seed, self.like)
            faults = self.like.new_zeros(2, len(each.times))
            for chunk in ensemble.paths(list(each.times), self.states, stage=stage):
                found = chunk.states
                # A state that is lost stays lost, but a quantity may be undefined for a while.
                if not bool(
                    (found if self.problem.system.quantities else found[-1]).sum().isfinite()
                ):
                    faults += torch.stack([found.isnan(), found.isinf()]).sum((2, 3))
                    found.nan_to_num_(math.inf, math.inf, -math.inf)
                yield each, found
            undefined, infinite = distributed.total(faults).cpu().numpy() > 0
            if undefined.any():
                raise domain_error(list(each.times.values())[undefined.argmax()])
            self.escapes |= bool(infinite.any())
