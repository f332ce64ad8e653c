"""The time loop: intervals with frozen coefficients, covered by equal stable steps.

The coefficients of an interval are those of its middle, which is of second order in its length.
The host reads from the device a few times per interval, and never per step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.grid import Grid
from torchfpk.runtime import backend, monitor
from torchfpk.solution import Evolution, Status
from torchfpk.solver.boundary import Axis, Walls, axes_of
from torchfpk.solver.diagnosis import BY_PATHS
from torchfpk.solver.history import History
from torchfpk.solver.integrators import INTEGRATORS, advance, compiled_advance, stiffness
from torchfpk.solver.operator import FORMS, absorption, leak, term_coefficients
from torchfpk.solver.regularization.nudging import Comparison, PathHistogram
from torchfpk.solver.regularization.regularizer import Regularizer
from torchfpk.solver.regularization.time_change import slow_empty_nodes
from torchfpk.solver.schemes import Plain, Regularized
from torchfpk.solver.start import Start
from torchfpk.solver.stencil import Stencil

_DIVERGED = 0.1  # the negative mass at which a run is stopped
_CHANGE = 0.07  # of the density per interval, in L1
_EXACT_CHANGE = 4.0  # the same times the nodes per axis, if freezing a and b is their only error
_EXACT_INTERVAL = 0.05  # in time scales: the longest interval, likewise
_SPAN = 3  # stops, at most, over which sampled coefficients stay frozen

Advance = Callable[[Tensor, Tensor, float, int], tuple[Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class Equation:
    """dp/dt = - d_i(a_i p) + d_i d_j(b_ij p) on a grid."""

    grid: Grid
    coefficients: Callable[[float, float], tuple[Tensor, Tensor]]  # a and b over an interval
    stops: np.ndarray  # times to land on and record
    breakpoints: np.ndarray  # more times to land on; between all these a and b are smooth
    rate: float  # 1 / the system's time scale
    estimated: bool  # False for the classical equation, which needs no regularisation
    estimated_drift: bool = False
    autonomous: bool = False  # the system does not depend on time
    walls: Walls = frozenset()
    histogram: PathHistogram | None = None  # None if b is exact
    stein: Callable[[float], Tensor] | None = None  # the change to the fitted score at a time
    diagnosis: str = ""  # why no grid may hold the density, if the paths show a reason
    holds_paths: bool = False  # every path stays in the box
    suspicion: str = ""  # that the user's smoother may be at fault


@dataclass(frozen=True, eq=False)
class MarchResult:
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
        axes = axes_of(equation.grid, equation.walls)
        self._method = INTEGRATORS[options.integrator]
        self._advance = _choose_advance(stencil, axes, options, like)
        self._absorption, self._leak = absorption(stencil, axes, like), leak(stencil, axes, like)
        self._peaks = (stencil.peak(1), stencil.peak(2))
        self._to_cells = _to_cells(equation, self.outflow)
        self._frozen: tuple[Tensor, Tensor] | None = None
        self._thaw = start.time
        self._longest = float(np.diff(equation.stops).max())
        self._wanted, self._change = self._longest / 16, _CHANGE
        if equation.estimated and equation.histogram:
            self._longest *= _SPAN
        elif equation.estimated or not equation.autonomous:
            self._longest = min(self._longest, _EXACT_INTERVAL / equation.rate)
            self._change = _EXACT_CHANGE / max(like.shape)
        self.regularizer = None
        if isinstance(options, Regularized) and equation.estimated:
            self.regularizer = Regularizer(
                like, axes, stencil, equation.histogram, options.anchor, equation.estimated_drift
            )

    @torch.inference_mode()
    def run_to(self, stop: float) -> None:
        while self.time < stop:
            pieces = math.ceil((stop - self.time) / self._wanted - 1e-6)
            self._interval(stop if pieces <= 1 else self.time + (stop - self.time) / pieces)

    def _interval(self, stop: float) -> None:
        equation, options, density = self._equation, self._options, self.density
        length = (stop - self.time) * equation.rate
        if not self._frozen or stop > self._thaw:
            self._thaw = self._horizon(stop)
            self._frozen = self._freeze(min(self._thaw, equation.stops[-1]))
        terms, local = self._frozen
        if isinstance(options, Regularized):
            terms, local = slow_empty_nodes(terms, local, density)
        stiffest = float(local.max())
        if not math.isfinite(stiffest):
            raise _Diverged

        per_time = 1 / options.dt if options.dt else stiffest * equation.rate
        if not self.intervals:
            self._refuse_endless(per_time * (equation.stops[-1] - self.time))
        steps = max(1, math.ceil((stop - self.time) * per_time - 1e-6))
        if steps > limits.SOLVER_STEPS / len(equation.stops):
            raise _Diverged
        self.overstep = max(self.overstep, stiffest * length / steps)
        after, acted_on = self._advance(terms, density, length / steps, steps)
        lost = torch.dot((terms * acted_on).flatten(), self._leak.flatten())
        readings = [torch.dist(after, density, 1), after.clamp_max(0).sum()]
        change, negative = torch.stack(readings).tolist()
        self.time = stop
        if not (math.isfinite(change) and -negative < _DIVERGED):
            raise _Diverged
        self.density, self.outflow = after, self.outflow + lost
        self.steps += steps
        self.intervals += 1

        allowed = self._change / max(change / length, 1e-9) / equation.rate
        shortest = min(1 / per_time, self._longest) if per_time else self._longest
        self._wanted = max(min(allowed, 2 * self._wanted, self._longest), shortest)

    def _horizon(self, stop: float) -> float:
        """Until when the coefficients may stay frozen: past `stop`, while little happens."""
        equation = self._equation
        if equation.autonomous and not equation.estimated:
            return math.inf
        if not equation.autonomous or (self.regularizer and self.regularizer.is_nudging):
            return stop
        last = np.searchsorted(equation.stops, self.time + self._wanted * (1 + 1e-6), "right") - 1
        return max(stop, float(equation.stops[last]))

    def _freeze(self, stop: float) -> tuple[Tensor, Tensor]:
        """The terms' coefficients up to `stop`, and their stiffness at each node."""
        equation, density, axes = self._equation, self.density, self.density.ndim
        # A sampled b is noisy from one stop to the next, so all of it is averaged.
        inner = equation.stops[(equation.stops > self.time) & (equation.stops < stop)].tolist()
        parts = list(pairwise([self.time, *(inner if equation.estimated else []), stop]))
        with torch.inference_mode(False), torch.no_grad():  # a slope of sigma needs autograd
            fields = [equation.coefficients(*part) for part in parts]
        entries = torch.cat([x for a, b in fields for x in (a, b.flatten(0, 1))]).flatten(1)
        shares = [(end - start) / (stop - self.time) for start, end in parts]
        mixing = torch.cat([share * self._to_cells for share in shares], dim=1)
        both = mixing @ entries.to(density.device)
        drift, diffusion = both.to(density.dtype).view(-1, *density.shape).tensor_split([axes])
        if self.regularizer:
            stein = equation.stein((self.time + stop) / 2) if equation.stein else None
            now, length = self.time * equation.rate, (stop - self.time) * equation.rate
            self.regularizer.apply(density, self.outflow, drift, diffusion, stein, now, length)
        terms = term_coefficients(drift, diffusion, self._absorption)
        return terms, stiffness(drift, diffusion, self._peaks, self._method)

    def _refuse_endless(self, steps: float) -> None:
        remedy = "Lower grid.points, end the run sooner, or raise solver.dt if it is set."
        limits.require(steps, limits.SOLVER_STEPS, "solver steps", remedy)
        limits.require(steps * self.density.numel(), limits.SOLVER_WORK, "node updates", remedy)


def _to_cells(equation: Equation, like: Tensor) -> Tensor:
    """From the entries of a and b to a and b_11, or (b_11, b_12 + b_21, b_22), as a matrix.

    The cell and the time scale become the units.
    """
    per_cell = 1 / equation.grid.spacing
    matrix = np.diag(np.r_[per_cell, np.outer(per_cell, per_cell).ravel()] / equation.rate)
    if len(per_cell) == 2:
        matrix = np.add.reduceat(matrix, [0, 1, 2, 3, 5])
    return like.new_tensor(matrix)


def _choose_advance(
    stencil: Stencil, axes: tuple[Axis, ...], options: Regularized | Plain, like: Tensor
) -> Advance:
    """One kernel serves every model and is kept between runs, so it repays any solve."""
    method = INTEGRATORS[options.integrator]
    if backend.compiled("solver", like.device.type == "cpu" and options.form == "matrix", True):
        return compiled_advance(stencil, axes, method, like)
    operator = FORMS[options.form](stencil, axes, like)
    return lambda terms, p, dt, steps: advance(partial(operator, terms), p, dt, steps, method)


def march(
    equation: Equation, options: Regularized | Plain, start: Start, history: History
) -> MarchResult:
    """Solve up to the last stop, or until it diverges or is interrupted."""
    stepper = _Stepper(equation, options, start)
    status: Status = "complete"
    failure = ""
    try:
        for time, density in start.earlier:
            history.record(time, density, stepper.outflow)
        landings, recorded = np.union1d(equation.stops, equation.breakpoints), set(equation.stops)
        for stop in landings[landings >= start.time].tolist():
            stepper.run_to(stop)
            if stop in recorded:
                history.record(stop, stepper.density, stepper.outflow)
                monitor.report("solver", stop / equation.stops[-1])
    except _Diverged:
        status = "diverged"
        finding = f"The solution diverged at t = {stepper.time:.4g}."
        causes = equation.suspicion, _cause(equation, options, stepper)
        failure = " ".join(filter(None, (finding, *causes)))
    except KeyboardInterrupt:
        status, failure = "interrupted", f"Interrupted at t = {stepper.time:.4g}."
    evolution = history.finish(lambda time: equation.coefficients(time, time), status, failure)
    comparisons = stepper.regularizer.comparisons if stepper.regularizer else []
    return MarchResult(evolution, stepper.steps, stepper.intervals, comparisons)


def _cause(equation: Equation, options: Regularized | Plain, stepper: _Stepper) -> str:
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
    if equation.diagnosis:
        return equation.diagnosis
    if 0.05 < float(stepper.outflow) < 1.05 and not equation.holds_paths:
        return "Much of the mass has reached the edge of the box. Widen model.bounds."
    lead = "Otherwise" if equation.suspicion else "Most likely"
    return (
        f"{lead} the grid does not resolve the density, or the coefficients are too noisy. "
        f"Use {BY_PATHS}, which cannot diverge. "
        "To keep the equation, raise grid.points or samples."
    )
