"""How finely a model's past must be kept: its hidden states are refined until nothing changes."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchfpk.errors import InputError
from torchfpk.model.model import Model, resolution_of, with_resolution
from torchfpk.paths.knots import clock_for, place_knots
from torchfpk.problem import System
from torchfpk.runtime.modes import torch_modes
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.integrator import Integrator
from torchfpk.sampling.pilot import run_pilot
from torchfpk.sampling.recording import KnotDraws
from torchfpk.solution import Check, Solution

BULK, TAILS = 0.004, 0.001  # the errors in L1 that suit a density, and a rare event
_PATHS, _TIMES = 512, 6
_SCALES = 100.0  # of the highest frequency, over which two resolutions are compared
_LASTING = 2e4  # the same, for a run that has no end of its own
_REFINEMENTS = 5
_APART = 0.03  # of the spread, beyond which the paths' own scatter would pass for an error
_LEFT = 1.5  # the error, over the change that a refinement makes
_WARNING = 0.01


def resolved(model: Model, target: float = BULK, endless: bool = False) -> Model:
    """The same model with hidden states whose error is measured, and within `target` if it can be.

    With `endless` they also serve for a run far beyond the last snapshot.
    """
    if not model.problem.system.hidden or (own := resolution_of(model)).error is not None:
        return model
    if endless:
        own = replace(own, horizon=max(own.horizon, _LASTING / own.frequency))
    coarse, error = with_resolution(model, own), math.inf
    for _ in range(_REFINEMENTS):
        try:
            fine = with_resolution(model, resolution_of(coarse).finer())
        except InputError:  # it would have too many states
            break
        before, error = error, error_against(coarse, fine)
        if error <= target:
            break
        # What is left after the last refinement falls as it has so far.
        coarse, error = fine, error * min(error / before, 1) if before < math.inf else error
    return with_resolution(model, replace(resolution_of(coarse), error=min(error, 2.0)))


def error_against(coarse: Model, fine: Model) -> float:
    """In L1, from the change in each state's mean and spread on paths that share their noise."""
    systems, snapshots = [each.problem.system for each in (coarse, fine)], coarse.problem.snapshots
    end = min(snapshots[-1], _SCALES / resolution_of(coarse).frequency)
    some = [time for time in snapshots if 0 < time <= end]
    times = np.union1d(some[:: 1 + len(some) // _TIMES], np.linspace(0, end, _TIMES + 1)[1:])
    with torch_modes():
        like = torch.empty(0, dtype=torch.float64, device="cpu")
        # The error of the step is common to both.
        dt = run_pilot(systems[1], end, like.device, end, losses=True).step(resolution=0.15)
        knots = place_knots(clock_for(times, dt), times, 16)
        starts, increments = KnotDraws(systems[1], knots, derive_seed(0, Stream.PILOT, 3), like)(
            range(_PATHS)
        )
        found = []
        for system in systems:
            assert system.hidden
            lift, steps = like.new_tensor(system.hidden.lift), np.unique(knots.rows).tolist()
            integrator = Integrator(
                system,
                knots.clock,
                like,
                steps,
                range(system.size),
                samples=_PATHS,
                splits=knots.splits,
            )
            found.append(integrator(lift @ starts[: system.size], increments).states.numpy())
    return _LEFT * _change(*found)


def _change(coarse: np.ndarray, fine: np.ndarray) -> float:
    """Chaos parts the paths too, but to either side, so then only what is significant counts."""
    both = np.isfinite(coarse + fine).all((0, 1))
    if both.sum() < np.isfinite(fine).all((0, 1)).sum() / 2 or not both.any():
        return 1.0
    coarse, fine = coarse[..., both], fine[..., both]
    centre, spread = fine.mean(-1, keepdims=True), fine.std(-1, keepdims=True)
    spread = np.maximum(spread, 1e-3 * spread.max(0))  # as before a delay has passed anything on
    spread = np.where(spread > 1e-6 * np.abs(fine).max((0, 2), keepdims=True), spread, np.inf)
    shift = (coarse - fine) / spread
    terms = np.array([shift, shift * ((coarse + fine) / 2 - centre) / spread])
    noise = 2.5 * terms.std(-1) / math.sqrt(both.sum())
    sure = np.abs(terms.mean(-1)) - noise * (shift.std(-1) > _APART)
    return float(np.hypot(*sure.clip(0)).max())


def hidden_error(system: System) -> float:
    """The measured error of its hidden states, or 0."""
    return (system.hidden and system.hidden.error) or 0.0


def with_hidden_error(solution: Solution, system: System) -> Solution:
    """With that error among those that it states."""
    stated = dict(solution.estimated_errors)
    if "l1" in stated:
        stated["l1"] = [math.hypot(each, hidden_error(system)) for each in stated["l1"]]
    return replace(solution, estimated_errors=stated, checks=solution.checks + hidden_check(system))


def hidden_check(system: System) -> tuple[Check, ...]:
    """That of a system with terms in its past."""
    remedy = (
        " They could be refined no further. That happens at a very early snapshot, or if a "
        "nonlinear term takes the delay of a state that noise acts on directly. Leave out "
        "the earliest snapshots, or give the noise a short memory, as with kind: ou."
    )
    return _check(hidden_error(system), remedy) if system.hidden else ()


def rechecked(model: Model) -> tuple[Check, ...]:
    """The check of hidden states that were chosen at other values of the parameters."""
    if not model.problem.system.hidden:
        return ()
    error = error_against(model, with_resolution(model, resolution_of(model).finer()))
    return _check(error, " That suited the starting values. Fit again from the fitted ones.")


def _check(error: float, remedy: str) -> tuple[Check, ...]:
    message = f"The fractional derivatives and delays are followed to an L1 error of {error:.2g}."
    passed = error <= _WARNING
    return (Check("past", passed, error, _WARNING, message + remedy * (not passed)),)
