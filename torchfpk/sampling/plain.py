"""Plain paths: independent, with no tangent, and with steps that land on every snapshot."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.paths.clock import Clock
from torchfpk.problem import Problem
from torchfpk.runtime import distributed
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.pilot import STIFF, Pilot, domain_error

RESOLUTION = 0.06  # rate * dt; docs/performance.md shows what a larger step costs


def choose_step(pilot: Pilot, end: float) -> float:
    """The largest step whose bias stays below the sampling error of a few million paths."""
    return min(RESOLUTION / pilot.rate, 0.5 / max(pilot.fastest, pilot.rate), end / 100)


@dataclass(frozen=True, eq=False)
class Pass:
    """Paths on one clock, and the time that each of some steps stands for."""

    clock: Clock
    times: dict[int, float]  # by step, in order


def plan_passes(snapshots: Sequence[float], dt: float, looks: int = 0) -> list[Pass]:
    """Clocks that land on every snapshot. The first also stops about `looks` times on its way.

    Exact noise needs equal steps. Snapshots that no step near `dt` divides get a pass of their own.
    """
    left, passes = list(snapshots), list[Pass]()
    while left:
        end = max(left)
        limits.require(
            end / dt, limits.PATH_STEPS, "steps per path", f"Raise reference.dt. {STIFF}"
        )
        fewest = max(math.ceil(end / dt - 1e-9), 16 if passes else 1)
        counts = np.arange(fewest, min(2 * fewest, fewest + 2000) + 1)
        places = np.outer(counts, left) / end
        lands = np.abs(places - places.round()) < 1e-6
        # What is missed costs another pass, as long as its last snapshot.
        best = int((counts + np.where(lands, 0, places).sum(1)).argmin())
        steps, times = int(counts[best]), {}
        if looks and not passes:
            times = {k: k / steps * end for k in range(0, steps, max(1, steps // looks))}
        hits = {round(places[best, i]): left[i] for i in np.flatnonzero(lands[best])}
        passes.append(Pass(Clock(end, steps), dict(sorted((times | hits).items()))))
        left = [time for time in left if time not in hits.values()]
    return passes


class PlainPaths:
    """Batches of a problem's paths, as its observed states at `times`."""

    def __init__(
        self, problem: Problem, dt: float, seed: int, stream: Stream, like: Tensor, looks: int = 0
    ) -> None:
        self.problem, self.like = problem, like
        self._seed, self._stream, self._batches = seed, stream, 0
        self.passes = plan_passes(problem.snapshots, dt, looks)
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

    def ensembles(self, samples: int) -> Iterator[tuple[Pass, Ensemble]]:
        """A new batch, which is independent of the earlier ones."""
        first, self._batches = self._batches * limits.SNAPSHOTS, self._batches + 1
        system, like = self.problem.system, self.like
        for number, each in enumerate(self.passes, start=first):
            seed = derive_seed(self._seed, self._stream, number)
            yield each, Ensemble(system, each.clock, samples, seed, like.dtype, like.device)

    def visit(
        self, samples: int, progress: Callable[[float], None]
    ) -> Iterator[tuple[Pass, Tensor]]:
        """A new batch in chunks, each (the pass's times, states, paths)."""
        for each, ensemble in self.ensembles(samples):
            faults = self.like.new_zeros(2, len(each.times))
            for chunk in ensemble.chunks():
                found = ensemble.at(chunk, list(each.times), self.states)
                if not bool(found[-1].sum().isfinite()):  # what is lost stays lost
                    faults += torch.stack([found.isnan(), found.isinf()]).sum((2, 3))
                    found.nan_to_num_(math.inf, math.inf, -math.inf)
                yield each, found
                progress(chunk.done)
            undefined, infinite = distributed.total(faults).cpu().numpy() > 0
            if undefined.any():
                raise domain_error(list(each.times.values())[undefined.argmax()])
            self.escapes |= bool(infinite.any())
