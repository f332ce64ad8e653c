"""From a tally of plain paths, and the equation's solution if any, to one view's solution."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfpk.accuracy.audit import tail_depths
from torchfpk.accuracy.checks import outflow_check
from torchfpk.accuracy.correction import (
    CORRECTED,
    EQUATION,
    PATHS,
    Estimate,
    best_estimate,
    count_splines,
    on_nodes,
)
from torchfpk.accuracy.tally import Tally
from torchfpk.grid import Grid
from torchfpk.pipeline.pair import Sample
from torchfpk.pipeline.stages import Pipeline
from torchfpk.references.metrics import L1_CELLS, cell_probabilities, pooled, resample
from torchfpk.solution import Check, Evolution, Solution
from torchfpk.solver.history import History

_MOST_POINTS = {1: 2001, 2: 401}  # per axis, by the number of axes
_BETWEEN = 0.7  # the splines between snapshots, over those at one


class Fitter:
    """Call `update` after each batch of paths, and `solution` after the last."""

    def __init__(
        self,
        stages: Pipeline,
        sample: Sample,
        tally: Tally,
        view: int,
        equation: Solution | str,
        step_error: float,
        final: Grid | None,
    ) -> None:
        """`equation` is solved for the tally's times, or says why not. `final` fixes the grid."""
        self._stages, self._sample, self._tally, self._view = stages, sample, tally, view
        self._equation = equation if isinstance(equation, Solution) else None
        self._obstacle = equation if isinstance(equation, str) else equation.evolution.failure
        self._step_error, self._fixed = step_error, final is not None
        self._solved_on, self.grid = tally.grids[view], final or tally.grids[view]
        self._rows = tally.paths.rows(stages.problem.snapshots)
        self._estimates: dict[int, Estimate] = {}
        self._errors = np.empty((0, 2))

    @property
    def interrupted(self) -> bool:
        return bool(self._equation and self._equation.evolution.status == "interrupted")

    def update(self, grid_error: float) -> np.ndarray:
        """Fit the snapshots, and refine the grid until it loses no more than `grid_error`.

        Returns the L1 error at each snapshot in two parts: from sampling, and from step and grid.
        """
        estimates = {row: self._estimate(row, self._estimates.get(row)) for row in self._rows}
        grid = self.grid
        while True:
            lost = np.array([estimate.grid_error(grid) for estimate in estimates.values()])
            most = _MOST_POINTS[len(grid.points)]
            points = tuple(max(n, min(n + n // 4 * 2, most)) for n in grid.points)
            later = np.array(self._rows) > 0  # a start may be a point, which no grid holds
            if self._fixed or lost[later].max() <= grid_error or points == grid.points:
                break
            grid = replace(grid, points=points)
        sampling = [estimate.sampling_error() for estimate in estimates.values()]
        errors = np.transpose([sampling, np.hypot(lost, self._step_error)])
        self._estimates, self._errors, self.grid = estimates, errors, grid
        return errors

    def solution(self) -> Solution:
        """With a density of the same kind at each dense time."""
        estimate, found = None, {}
        times = self._tally.paths.times
        for row in range(len(times)):
            estimate = self._estimates.get(row) or self._estimate(row, estimate, _BETWEEN)
            found[row] = on_nodes(estimate, self.grid)
            self._stages.reporter("fit")((row + 1) / len(times))
        return self._assembled(found)

    def so_far(self) -> Solution | None:
        """At once, and at the snapshots alone: the last fit, or else what the equation reached."""
        if self._estimates:
            fitted = {row: on_nodes(each, self.grid) for row, each in self._estimates.items()}
            return self._assembled(fitted)
        if not self._equation:
            return None
        found = self._equation.evolution
        rows = [row for row in self._rows if row < len(found.times)]
        names = ("times", "pdf", "drift", "diffusion")
        evolution = replace(found, **{name: getattr(found, name)[rows] for name in names})
        return replace(self._equation, evolution=evolution, counts=self._equation.counts[rows])

    def _estimate(self, row: int, like: Estimate | None, fineness: float = 1.0) -> Estimate:
        tally, grid = self._tally, self._solved_on
        solved = self._equation.evolution.pdf if self._equation else np.empty(0)
        equation = solved[row] if row < len(solved) else None
        splines = round(fineness * count_splines(tally.samples, len(grid.points)))
        counts = tally.in_box(self._view, row)
        return best_estimate(counts, tally.samples, grid, equation, splines, like)

    def _assembled(self, densities: dict[int, np.ndarray]) -> Solution:
        stages, tally, grid, equation = self._stages, self._tally, self.grid, self._equation
        evolution = self._evolution(densities)
        samples = self._estimates[self._rows[0]].samples
        methods = [self._estimates[row].method for row in self._rows]
        method = _describe(methods, evolution.times)
        if self._obstacle:
            method += f", since the equation failed: {self._obstacle.rstrip('.')}"
        statistics: dict[str, float | int | str] = {
            **(equation.statistics if equation else {}),
            "time_scale": 1 / stages.pilot.rate,
            "method": method,
            "density_paths": samples,
            "density_dt": tally.paths.passes[0].clock.dt,
            "step_error": self._step_error,
        }
        observed = stages.problem.views[self._view].observed
        solution = Solution(
            tuple(stages.problem.system.names[state] for state in observed),
            grid.axes,
            evolution,
            (),
            self._sample.stats.moments(observed),
            grid.edges((L1_CELLS,) * len(observed)),
            np.array([pooled(self._estimates[row].counts) for row in self._rows]),
            () if tally.paths.escapes else (outflow_check(evolution),),
            {},
            statistics,
        )
        if equation and len(equation.counts) > self._rows[-1]:  # the paths behind the coefficients
            counts = equation.counts[self._rows]
            solution = replace(solution, bin_edges=equation.bin_edges, counts=counts)
        if not (tolerance := stages.settings.tolerance):
            return solution
        errors = np.hypot(*self._errors.T)
        cells = cell_probabilities(evolution.pdf, grid, len(tally.in_box(self._view, 0)))
        depths = tail_depths(evolution, cells, tally, self._view)
        return replace(
            solution,
            estimated_errors={"l1": errors.tolist(), "tail_depth": depths},
            checks=(self._verdict(errors, tolerance, samples), *solution.checks),
        )

    def _evolution(self, densities: dict[int, np.ndarray]) -> Evolution:
        """Marginals and moments come from the joint density at each time, so all three agree."""
        stages, grid, times = self._stages, self.grid, self._tally.paths.times
        frames = times[np.searchsorted(times, np.linspace(0, times[-1], stages.frames))]
        history = History(grid, stages.problem.snapshots, frames)
        for row, pdf in densities.items():
            masses = torch.from_numpy(pdf * grid.cell_area)
            history.record(float(times[row]), masses, 1 - masses.sum())

        def coefficients(time: float) -> tuple[Tensor, Tensor]:
            (row,), axes = self._tally.paths.rows([time]), len(grid.points)
            drift = np.full((axes, *grid.points), np.nan)
            diffusion = np.full((axes, *drift.shape), np.nan)
            if self._equation and row < len((solved := self._equation.evolution).times):
                drift, diffusion = (
                    resample(field[row], self._solved_on, grid)
                    for field in (solved.drift, solved.diffusion)
                )
            return torch.from_numpy(drift), torch.from_numpy(diffusion)

        return history.finish(coefficients, "complete", "")

    def _verdict(self, errors: np.ndarray, tolerance: float, samples: int) -> Check:
        worst = int(errors.argmax())
        time, (sampling, rest) = self._stages.problem.snapshots[worst], self._errors[worst]
        message = f"The L1 error is estimated at {errors[worst]:.2g}, at t = {time:.4g}."
        if not (passed := bool(errors[worst] <= tolerance)):
            if sampling >= rest:
                cause = f"More than {samples:,} paths are needed, and beyond the limit of work"
            elif self._step_error > rest / 2:
                cause = "The paths' time step cannot be made fine enough: try a smaller paths.dt"
            else:
                cause = "No grid resolves the density: tighten model.bounds, or drop that snapshot"
            message += (
                f" That is the best result so far: tolerance={tolerance:g} is out of reach. "
                f"{cause}. A larger tolerance, or a shorter run, can be met."
            )
        return Check("accuracy", passed, float(errors[worst]), tolerance, message)


def _describe(methods: list[str], times: np.ndarray) -> str:
    used = [method for method in (EQUATION, CORRECTED, PATHS) if method in methods]
    if len(used) == 1:
        return used[0]
    listed = {
        m: [f"{t:g}" for t, own in zip(times, methods, strict=True) if own == m] for m in used
    }
    return "; ".join(
        f"{method} at t = {', '.join(at)}" if len(at) < 6 else f"{method} at {len(at)} snapshots"
        for method, at in listed.items()
    )
