"""Simulated paths as one node of autograd's graph.

The node keeps no step. Its backward pass draws the same normals again, a chunk of paths at a time.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchfpk.errors import AccuracyWarning, InputError
from torchfpk.paths.knots import Knots
from torchfpk.pipeline.plan import Plan
from torchfpk.problem import Parameter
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
    held = held_tensors(plan.problem.system, times, point)
    return Replay(plan, knots, samples, like, tracked, held) if tracked or held else None


def gradient_checks(replay: Replay) -> tuple[Check, ...]:
    """Whether a mean of the paths' derivatives is the derivative of their mean."""
    if cause := replay.plan.pilot.no_tangent.split(". ")[0].removesuffix("."):
        message = (
            f"{cause}. A gradient through the paths misses what crosses a jump, so it may be "
            f"wrong, or zero. Write a smooth form, such as tanh(v/0.01) for sign(v). {_INSTEAD}"
        )
        return (Check("gradient", False, math.inf, 0.0, message),)
    knots, values = replay.knots, replay.knots.spans * len(replay.plan.problem.system.noises)
    some = np.unique(
        knots.rows.argsort()[np.linspace(-1, -len(knots.rows), _TRIAL_TIMES).astype(int)]
    )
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
        used = sum(each.flatten(1).ne(0).any(1) for each in given) + torch.zeros(
            len(replay.knots.rows), device=replay.like.device
        )
        if 0 < len(times := used.nonzero()[:, 0]) < len(used) / 2:
            replay = replay.only(times.cpu().numpy())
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
    totals = replay.like.new_zeros(len(parameters), dtype=torch.float64)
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
                    totals[index] += slope.mul_(cotangent).sum()
    _warn_of_losses(dropped)
    for parameter, difference, moves in zip(parameters, differences, moved, strict=True):
        variant = difference.variants[0]
        if variant and not np.array_equal(variant.system.initial.weights, origin.initial.weights):
            _warn(
                f"{parameter.name} changes the weights of the start's components, which no single "
                f"path feels. Its gradient misses that. {_INSTEAD}"
            )
        elif not moves:
            _warn(
                f"A change of {difference.step:.2g} in {parameter.name} moves none of the paths, "
                "so its gradient is 0. If it acts only where these paths do not go, raise samples. "
                "If its value is meant to be zero, set it to exactly 0."
            )
    parts = iter(totals.split([len(own) for _, own in tracked]))
    return [
        next(parts).reshape(tensor.shape).to(tensor) if need else None
        for (tensor, _), need in zip(replay.tracked, wanted, strict=True)
    ]


def _of_held(replay: Replay, cotangent: Tensor) -> list[Any]:
    system, knots, like = replay.plan.problem.system, replay.knots, replay.like
    recorded, order = np.unique(knots.rows, return_inverse=True)
    task = Integrator(system, knots.clock, like, recorded.tolist(), splits=knots.splits).task
    draws = CommonDraws(system, knots, replay.plan.settings.seed, like)
    totals, dropped = [torch.zeros_like(each) for each in replay.held], 0
    for paths in replay.chunks(1024):
        own = like.new_zeros(len(recorded), len(system.names), len(paths))
        own.index_add_(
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
