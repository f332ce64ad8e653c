"""Densities that rest on plain paths: `solver=paths`, and `tolerance`, which adds them."""

from itertools import count

import numpy as np

from torchfpk import limits
from torchfpk.accuracy.audit import WARNING_L1, with_escapes
from torchfpk.accuracy.tally import Tally
from torchfpk.errors import TorchfpkError
from torchfpk.grid import Grid
from torchfpk.pipeline.fitting import Fitter
from torchfpk.pipeline.pair import Sample
from torchfpk.pipeline.stages import Pipeline
from torchfpk.sampling.draws import Stream
from torchfpk.sampling.plain import PlainPaths
from torchfpk.solution import Solution, interrupted

_FIRST = 60.0  # paths times tolerance^2, with which a right density is shown to be so
_MOST_FIRST = 10**6
_INSTEAD = 100_000  # paths, in place of an equation that has failed
_AIM = 0.9  # of the tolerance; the rest allows for the estimate's own error
_SHARE = 0.3  # of the tolerance, for the time step and for the grid each
_GROWTH = (1.4, 10.0)  # of the paths, from one round to the next
_POWER = 2.3  # of the error, in the paths needed: a fit gains parameters as it gains paths
_LOOKS = (40, 150)  # the fewest and the most times on the dense axis


class Refinement:
    """Holds what the replicates share: the step, the dense times, and the result's grids."""

    def __init__(self, stages: Pipeline, grids: list[Grid]) -> None:
        self._stages, self._replicates = stages, count()
        self._tolerance = tolerance = stages.settings.tolerance
        self._first, target = stages.settings.samples, WARNING_L1 / 5
        if stages.obstacle:  # `samples` was meant for the equation
            self._first = max(self._first, _INSTEAD)
        if tolerance:
            self._first = max(self._first, int(min(_FIRST / tolerance**2, _MOST_FIRST)))
            target = _SHARE * max(tolerance, 1e-3)
        with stages.stopwatch("paths"):
            trial = min(max(self._first // 8, 4096), _MOST_FIRST)
            self._dt, self._step_error = stages.settled_step(grids, target, trial)
        self._final: list[Grid | None] = [None] * len(grids)

    def solve(self, sample: Sample, grids: list[Grid]) -> list[Solution]:
        """Every view, for one replicate."""
        stages = self._stages
        looks = int(np.clip(2 * stages.problem.snapshots[-1] * stages.pilot.rate, *_LOOKS))
        replicate = next(self._replicates)
        paths = stages.plain_paths(
            "density", self._dt, self._first, Stream.DENSITY, looks, replicate
        )
        tally = Tally(paths, grids)
        fitters = [
            Fitter(stages, sample, tally, view, equation, self._step_error, self._final[view])
            for view, equation in enumerate(self._equations(sample, grids, paths))
        ]
        try:
            if any(fitter.interrupted for fitter in fitters):
                raise KeyboardInterrupt
            self._add_paths(tally, fitters)
            with stages.stopwatch("estimator"):
                solutions = [fitter.solution() for fitter in fitters]
        except KeyboardInterrupt:
            kept = [fitter.so_far() for fitter in fitters]
            if not (found := [solution for solution in kept if solution]):
                raise
            return [interrupted(solution, "before the tolerance was met") for solution in found]
        self._final = [fitter.grid for fitter in fitters]
        return [with_escapes(solution, tally, view) for view, solution in enumerate(solutions)]

    def _equations(
        self, sample: Sample, grids: list[Grid], paths: PlainPaths
    ) -> list[Solution | str]:
        """The equation's solution at every dense time, or why there is none."""
        stages = self._stages
        if not stages.structure:
            return [stages.obstacle] * len(grids)
        try:
            found = stages.solve(sample, grids, tuple(paths.times.tolist()))
        except TorchfpkError as error:
            return [str(error)] * len(grids)
        return [*found, *[""] * (len(grids) - len(found))]

    def _add_paths(self, tally: Tally, fitters: list[Fitter]) -> None:
        """Until the error is within the tolerance, or that is seen to be out of reach."""
        stages, tolerance, wanted = self._stages, self._tolerance, self._first
        work = tally.paths.steps * len(stages.problem.system.names)
        most = max(int(limits.TOLERANCE_WORK / work), stages.settings.samples)
        while True:
            with stages.stopwatch("paths"):
                tally.add(min(wanted, most) - tally.samples, stages.reporter("plain paths"))
            with stages.stopwatch("estimator"):
                errors = [
                    fitter.update(_SHARE * (tolerance or WARNING_L1 / 5)) for fitter in fitters
                ]
            if not tolerance:
                return
            # More paths lower the sampling error alone, and are no use far below the rest.
            sampling, rest = np.concatenate(errors).T
            room = np.sqrt(np.maximum((_AIM * tolerance) ** 2 - rest**2, (rest / 2) ** 2))
            if (excess := float((sampling / room).max())) <= 1:
                return
            needed = tally.samples * (1.05 * excess) ** _POWER
            enough = most if needed <= 2 * most else most // 10
            if tally.samples >= enough:
                return
            wanted = min(int(tally.samples * np.clip(needed / tally.samples, *_GROWTH)), enough)
