"""Simulated paths as one node of autograd's graph.

The node keeps no step. Its backward pass draws the same normals again, a chunk of paths at a time.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchfpk.errors import AccuracyWarning, InputError, first_sentence
from torchfpk.expressions.algebra import Call, Node
from torchfpk.expressions.functions import JUMPS
from torchfpk.expressions.trees import walk
from torchfpk.paths.knots import Knots
from torchfpk.pipeline.plan import Plan
from torchfpk.problem import Parameter, System
from torchfpk.sampling.integrator import Integrator
from torchfpk.sampling.recording import VECTOR, CommonDraws
from torchfpk.sensitivity.adjoint import backward_pass, held_tensors
from torchfpk.sensitivity.pathwise import PathDerivatives
from torchfpk.solution import Check

Tracked = Sequence[tuple[Tensor, Sequence[Parameter]]]
"""Tensors among the model's numbers, each with a parameter for each of its elements."""

_VALUES = 2**22, 2**26  # in a chunk's increments and records, on a CPU and on a GPU
_MOST_PATHS = 2**14  # in a chunk of the torch form, since a network has many values for each
_TRIAL_PATHS, _TRIAL_TIMES = (256, 2048), 16  # the fewest and the most
_MISSED = 0.25  # of the paths' spread
_AMPLIFIED = 10.0  # beyond what any system does that forgets
_NOISY = 0.2  # the error of a mean derivative, in its natural size
_INSTEAD = "For a parameter, solve or first_passage with sensitivities= take finite differences."


@dataclass(frozen=True, eq=False)
class Replay:
    """All that is needed to make some paths again."""

    plan: Plan
    knots: Knots
    samples: int
    like: Tensor
    tracked: Tracked
    held: Sequence[Tensor]  # by the callables
    switching: bool  # whether those use any of them in a way that has no derivative

    def derivatives(self) -> PathDerivatives:
        system, seed = self.plan.problem.system, self.plan.settings.seed
        return PathDerivatives(system, self.knots, seed, self.like.device, self.samples)

    def only(self, times: np.ndarray) -> "Replay":
        return replace(self, knots=self.knots.only(times))

    def chunks(self, fewest: int) -> Iterator[range]:
        """The torch form spends its time on calls, so it takes `fewest` paths at the least."""
        system = self.plan.problem.system
        width = len(system.names) + len(system.noises)
        size = _VALUES[self.like.is_cuda] // ((self.knots.spans + len(self.knots.rows)) * width)
        if not system.expressions or self.plan.settings.backend == "torch":
            size = int(np.clip(size, fewest, _MOST_PATHS))
        size = max(size // VECTOR, 1) * VECTOR
        return (range(self.samples)[first : first + size] for first in range(0, self.samples, size))


def plan_replay(
    plan: Plan, knots: Knots, samples: int, like: Tensor, tracked: Tracked
) -> Replay | None:
    """None if nothing in the model requires a gradient."""
    times = torch.tensor(knots.places * knots.clock.dt, device=like.device)
    point = [state[0, 0].to(like) for state in plan.pilot.states]
    held, switching = held_tensors(plan.problem.system, times, point)
    return Replay(plan, knots, samples, like, tracked, held, switching) if tracked or held else None


def gradient_checks(replay: Replay) -> tuple[Check, ...]:
    """Whether a mean of the paths' derivatives is the derivative of their mean."""
    system = replay.plan.problem.system
    cause = first_sentence(replay.plan.pilot.no_tangent)
    remedy = "Write a smooth form, such as tanh(v/0.01) for sign(v)."
    if replay.switching:
        cause = (
            "A callable rounds or compares a tensor that requires a gradient, or takes its number"
        )
    elif system.circles and not cause:
        cause = f"{system.names[min(system.circles)]} jumps where it is wrapped into its period"
        remedy = "Leave `periodic` out of the model, which changes no path but for the wrapping."
    if cause:
        message = (
            f"{cause}. A gradient through the paths misses what crosses a jump, so it may be "
            f"wrong, or zero. {remedy} {_INSTEAD}"
        )
        return (Check("gradient", False, 1.0, 0.0, message),)
    knots, values = replay.knots, replay.knots.spans * len(system.noises)
    evenly = np.linspace(-1, -len(knots.rows), _TRIAL_TIMES).astype(int)
    some = np.unique(knots.rows.argsort()[evenly])
    paths = min(replay.samples, int(np.clip(_VALUES[0] / 4 / values, *_TRIAL_PATHS)))
    growth, missed = replay.only(some).derivatives().parting(range(paths))
    limit = max(_AMPLIFIED, _NOISY * math.sqrt(replay.samples))
    excess = max(growth / limit, missed / _MISSED)
    message = "Paths that begin close stay close."
    if excess > 1:
        message = (
            "Some paths part under a small change, as in chaos or at a saddle. A gradient through "
            "them is ruled by a few paths, or misses those, and may be far off. End the run "
            f"sooner. {_INSTEAD}"
        )
    return (Check("gradient", excess <= 1, excess, 1.0, message),)


def attach(replay: Replay, *found: Tensor) -> tuple[Tensor, ...]:
    """The states, the noise and any tangents, as functions of the model's tensors."""
    return _PathFunction.apply(replay, found, *(each for each, _ in replay.tracked), *replay.held)


class _PathFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, replay: Replay, found: tuple[Tensor, ...], *tensors: Tensor) -> Any:
        ctx.replay = replay
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return found

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, states: Tensor | None, noise: Tensor | None, *tangents: Any) -> Any:
        if any(each is not None for each in tangents):
            raise InputError(
                "No gradient passes through the tangents. Use paths.tangents.detach()."
            )
        replay, count = ctx.replay, len(ctx.replay.tracked)
        _ = ctx.saved_tensors  # which refuses any that has been changed in place since
        given = [each for each in (states, noise) if each is not None]
        used = np.any([each.flatten(1).ne(0).any(1).cpu().numpy() for each in given], axis=0)
        if 0 < len(times := np.flatnonzero(used)) < used.size / 2:
            replay = replay.only(times)
            states, noise = (None if each is None else each[times] for each in (states, noise))
        with replay.plan.stage("paths"):
            numbers = _of_numbers(replay, ctx.needs_input_grad[2 : 2 + count], states, noise)
            held = [None] * len(replay.held)
            if states is not None and any(ctx.needs_input_grad[2 + count :]):
                held = _of_held(replay, states)
        return None, None, *numbers, *held


def _of_numbers(
    replay: Replay, wanted: Sequence[bool], *cotangents: Tensor | None
) -> list[Tensor | None]:
    tracked = [each for each, need in zip(replay.tracked, wanted, strict=True) if need]
    if not (parameters := [parameter for _, own in tracked for parameter in own]):
        return [None] * len(wanted)
    derivatives, origin = replay.derivatives(), replay.plan.problem.system
    differences = [derivatives.choose(parameter) for parameter in parameters]
    terms = replay.like.new_zeros(len(parameters), replay.samples, dtype=torch.float64)
    moved, dropped = [False] * len(parameters), 0
    for paths in replay.chunks(256):
        own = [None if c is None else c[:, paths.start : paths.stop].mT for c in cotangents]
        for index, difference in enumerate(differences):
            states, *slopes = derivatives(difference, paths)
            moved[index] = moved[index] or derivatives.moves(difference, states, slopes[0])
            for cotangent, slope in zip(own, slopes, strict=True):
                if cotangent is not None:
                    if not math.isfinite(slope.sum()):
                        dropped += int((~slope.isfinite() & (cotangent != 0)).any())
                        slope = slope.nan_to_num(0, 0, 0)
                    terms[index, paths.start : paths.stop] += slope.mul_(cotangent).sum((0, 1))
    _warn_of_losses(dropped)
    totals = terms.sum(1)
    noisy = (terms.std(1, correction=0) * replay.samples**0.5 > _NOISY * totals.abs()).tolist()
    for index, (parameter, difference) in enumerate(zip(parameters, differences, strict=True)):
        name, variant = parameter.name, difference.variants[0]
        if variant and (cause := _unseen(origin, variant.system)):
            _warn(f"{name} changes {cause}. Its gradient misses that, or is erratic. {_INSTEAD}")
        elif not moved[index]:
            _warn(
                f"A change of {difference.step:.2g} in {name} moves none of the paths, so its "
                "gradient is 0. If it acts only where these paths do not go, raise samples. If its "
                "value is meant to be zero, set it to exactly 0."
            )
        elif noisy[index] and not derivatives.is_straight(parameter, difference):
            _warn(
                f"The paths are not smooth in {name}, and its gradient is mostly sampling noise. "
                f"If it is a variance near zero, make its root the parameter. {_INSTEAD}"
            )
    parts = iter(totals.split([len(own) for _, own in tracked]))
    return [
        next(parts).reshape(tensor.shape).to(tensor) if need else None
        for (tensor, _), need in zip(replay.tracked, wanted, strict=True)
    ]


def _unseen(origin: System, variant: System) -> str:
    """What a variant changes that has no derivative along a single path, or nothing."""

    def switches(system: System) -> set[Node]:
        entries = chain(*system.expressions.sigma) if system.expressions else ()
        return {n for n in chain(*map(walk, entries)) if isinstance(n, Call) and n.name in JUMPS}

    if not np.array_equal(variant.initial.weights, origin.initial.weights):
        return "the weights of the start's components"
    return "the time at which sigma jumps" * (switches(variant) != switches(origin))


def _of_held(replay: Replay, cotangent: Tensor) -> list[Any]:
    system, knots, like = replay.plan.problem.system, replay.knots, replay.like
    recorded, order = np.unique(knots.rows, return_inverse=True)
    task = Integrator(system, knots.clock, like, recorded.tolist(), splits=knots.splits).task
    draws = CommonDraws(system, knots, replay.plan.settings.seed, like)
    totals, dropped = [torch.zeros_like(each) for each in replay.held], 0
    for paths in replay.chunks(1024):
        own = like.new_zeros(len(recorded), len(system.names), len(paths))
        own[:, : system.size].index_add_(
            0, torch.tensor(order, device=like.device), cotangent[:, paths.start : paths.stop].mT
        )
        parts, lost = backward_pass(task, *draws(system, paths), own, replay.held)
        totals, dropped = [a + b for a, b in zip(totals, parts, strict=True)], dropped + lost
    _warn_of_losses(dropped)
    return totals


def _warn_of_losses(dropped: int) -> None:
    if dropped:
        _warn(
            "The loss depends on paths that escape, leave the domain or are too stiff for the "
            "step. The gradient leaves those out. Mask them with `lost`, or set a smaller path_dt."
        )


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=2)
