"""The time loop: intervals with frozen coefficients, each covered by equal stable steps.

The coefficients of an interval are those of its middle, which is of second order in its length.
The host reads from the device once per interval, and never per step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.grid import Grid
from torchfpk.runtime.progress import Progress
from torchfpk.solution import Evolution, Status
from torchfpk.solver.history import History
from torchfpk.solver.integrators import INTEGRATORS, advance, stiffness
from torchfpk.solver.operator import FORMS, leak, term_coefficients
from torchfpk.solver.regularization.nudging import Comparison, PathHistogram
from torchfpk.solver.regularization.regularizer import Regularizer
from torchfpk.solver.schemes import Plain, Regularized
from torchfpk.solver.start import Start
from torchfpk.solver.stencil import Stencil

_DIVERGED = 0.1  # the negative mass at which a run is stopped
_EMPTY = 1e-7  # of the peak; nodes below this do not limit the step
_CHANGE = 4.0  # the density's change per interval in L1, times the nodes per axis
_TINY = 1e-24  # far below round-off in the mass; keeps slow subnormal numbers out of the products


@dataclass(frozen=True, eq=False)
class Equation:
    """dp/dt = - d_i(a_i p) + d_i d_j(b_ij p) on a grid."""

    grid: Grid
    coefficients: Callable[[float, float], tuple[Tensor, Tensor]]  # a and b over an interval
    stops: np.ndarray  # times to land on and record, between which a and b are smooth
    rate: float  # 1 / the system's time scale
    estimated: bool  # False for the classical equation, which needs no regularisation
    estimated_drift: bool = False
    histogram: PathHistogram | None = (
        None  # with time in units of the time scale; None if b is exact
    )
    guide: Callable[[float], Tensor] | None = None  # the change to the fitted score at a time


@dataclass(frozen=True, eq=False)
class Outcome:
    """A solve, the work that it took, and how it compared with the paths on the way."""

    evolution: Evolution
    steps: int
    intervals: int
    comparisons: list[Comparison]


class _Diverged(Exception):
    pass


class _Stepper:
    """The state of a solve: the probability at each node, and the mass that has left."""

    def __init__(self, equation: Equation, options: Regularized | Plain, start: Start) -> None:
        self._equation, self._options = equation, options
        self.time, self.density = start.time, start.density
        like = start.density
        self.outflow = like.new_zeros((), dtype=torch.float64)
        self.steps = self.intervals = 0
        self.overstep = 0.0  # the largest ratio of a step to the stability limit
        bits = 22 if like.dtype == torch.float32 else 50
        stencil = Stencil(options.order, isinstance(options, Regularized), bits)
        self._operator = FORMS[options.form](stencil, like)
        self._method = INTEGRATORS[options.integrator]
        self._absorption = float(stencil.weights(1)[stencil.half_width + 1])
        self._leak = leak(stencil, like)
        self._peaks = (stencil.peak(1), stencil.peak(2))
        spacing = equation.grid.spacing
        self._per_cell = self.outflow.new_tensor(1 / spacing)[:, None, None]
        self._longest = float(np.diff(equation.stops).max())
        self._wanted = self._longest / 16
        self._speed = like.new_zeros(())
        self.regularizer = None
        if isinstance(options, Regularized) and equation.estimated:
            histogram = equation.histogram if options.anchor else None
            self.regularizer = Regularizer(
                like, stencil, histogram, equation.histogram is not None, equation.estimated_drift
            )

    def run_to(self, stop: float) -> None:
        while self.time < stop:
            pieces = math.ceil((stop - self.time) / self._wanted - 1e-6)
            self._interval(stop if pieces <= 1 else self.time + (stop - self.time) / pieces)

    def inspect(self, extras: list[Tensor]) -> list[float]:
        """Stop if the density is unsound. Other values ride along on the same copy to the host."""
        negative = -self.density.clamp_max(0).sum() + 0 * self.density.sum()
        found, *values = torch.cat([x.reshape(-1) for x in (negative, *extras)]).tolist()
        if not (found < _DIVERGED and all(map(math.isfinite, values))):
            raise _Diverged
        return values

    def _interval(self, stop: float) -> None:
        equation, options, density = self._equation, self._options, self.density
        length = (stop - self.time) * equation.rate
        drift, diffusion = self._in_cells(*equation.coefficients(self.time, stop))
        start, readings = self.time, []
        if self.regularizer:
            now = start * equation.rate
            guide = equation.guide((start + stop) / 2) if equation.guide else None
            readings = self.regularizer.apply(
                density, self.outflow, drift, diffusion, guide, now, length
            )
        terms = term_coefficients(drift, diffusion, self._absorption)
        local = stiffness(drift, diffusion, self._peaks, self._method)
        if isinstance(options, Regularized):
            # Where there is no mass, slow the clock down to what the step allows. The flow keeps
            # its direction, and mass that does arrive there sets the step of the next interval.
            size = density.abs()
            limit = (local * (size > _EMPTY * size.max())).max().clamp_min(1e-6)
            terms *= limit / torch.maximum(local, limit)
        else:
            limit = local.max()
        stiffest, speed, *measured = self.inspect([limit, self._speed, *readings])

        per_time = 1 / options.dt if options.dt else stiffest * equation.rate
        if not self.intervals:
            self._refuse_endless(per_time * (equation.stops[-1] - self.time))
        steps = max(1, math.ceil((stop - self.time) * per_time - 1e-6))
        if steps > limits.SOLVER_STEPS / len(equation.stops):
            raise _Diverged
        self.overstep = max(self.overstep, stiffest * length / steps)
        after, acted_on = advance(
            partial(self._operator, terms), density, length / steps, steps, self._method
        )
        after *= after.abs() > _TINY
        self._speed = (after - density).abs().sum() / length
        outflow = self.outflow + ((terms * self._leak).sum(0) * acted_on).sum()
        self.time, self.density, self.outflow = stop, after, outflow
        self.steps += steps
        self.intervals += 1

        allowed = _CHANGE / max(density.shape) / max(speed, 1e-9) / equation.rate
        shortest = min(1 / per_time, self._longest) if per_time else self._longest
        self._wanted = max(min(allowed, 2 * self._wanted, self._longest), shortest)
        if self.regularizer:
            self.regularizer.adapt(measured, start, density)

    def _in_cells(self, drift: Tensor, diffusion: Tensor) -> tuple[Tensor, Tensor]:
        """a and (b_11, b_12 + b_21, b_22), with the cell and the time scale as units."""
        scale = self._per_cell / self._equation.rate
        b = diffusion * (scale * self._per_cell[:, None])
        dtype = self.density.dtype
        return (drift * scale).to(dtype), torch.stack([b[0, 0], b[0, 1] + b[1, 0], b[1, 1]]).to(
            dtype
        )

    def _refuse_endless(self, steps: float) -> None:
        remedy = "Lower grid.points, end the run sooner, or raise solver.dt if it is set."
        limits.require(steps, limits.SOLVER_STEPS, "solver steps", remedy)
        limits.require(steps * self.density.numel(), limits.SOLVER_WORK, "node updates", remedy)


def march(
    equation: Equation,
    options: Regularized | Plain,
    start: Start,
    history: History,
    progress: Progress,
) -> Outcome:
    """Solve up to the last stop, or until it diverges or is interrupted."""
    stepper = _Stepper(equation, options, start)
    status: Status = "complete"
    failure = ""
    try:
        for time, density in start.earlier:
            history.record(time, density, stepper.outflow)
        for stop in equation.stops[equation.stops >= start.time].tolist():
            stepper.run_to(stop)
            history.record(stop, stepper.density, stepper.outflow)
            progress("solver", stop / equation.stops[-1])
        stepper.inspect([])
    except _Diverged:
        history.forget(stepper.time)
        status = "diverged"
        failure = f"The solution diverged at t = {stepper.time:.4g}. {_cause(options, stepper)}"
    except KeyboardInterrupt:
        status, failure = "interrupted", f"Interrupted at t = {stepper.time:.4g}."
    evolution = history.finish(lambda time: equation.coefficients(time, time), status, failure)
    comparisons = stepper.regularizer.comparisons if stepper.regularizer else []
    return Outcome(evolution, stepper.steps, stepper.intervals, comparisons)


def _cause(options: Regularized | Plain, stepper: _Stepper) -> str:
    if options.dt and stepper.overstep > 1.1:
        return (
            f"The step was up to {stepper.overstep:.3g} times the stability limit. "
            "Lower solver.dt, or leave it unset."
        )
    if isinstance(options, Plain):
        return (
            "The equation as the paper states it diffuses backwards in one direction, and a finer "
            "grid or sharper coefficients make that worse. Use solver=regularized."
        )
    if 0.05 < float(stepper.outflow) < 1.05:
        return "Much of the mass has reached the edge of the box. Widen model.bounds."
    return (
        "Most likely the grid does not resolve the density, or the coefficients are too noisy. "
        "Raise grid.points or tighten model.bounds; or raise samples."
    )
