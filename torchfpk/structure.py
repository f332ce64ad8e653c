"""What can be learned about a system by probing its functions at typical states."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfpk.derivatives import Function, differentiate, filled, functions
from torchfpk.errors import InputError
from torchfpk.paths.pilot import Pilot
from torchfpk.problem import Mixture, System

_ROUND_OFF = 1e-9


def _far_and_near(pilot: Pilot) -> tuple[Tensor, list[Tensor]]:
    """The pilot's states, and the same pushed out into the tails and beyond."""
    states = [
        torch.cat([y.mean() + (y - y.mean()) * stretch for stretch in (1, -3, 30)], dim=1)
        for y in pilot.states
    ]
    return pilot.times, states


def _agree(first: Tensor, second: Tensor) -> bool:
    scale = first.abs().mean() + first.abs()
    return bool(((first - second).abs() <= _ROUND_OFF * scale).all())


def is_linear(system: System, pilot: Pilot) -> bool:
    """Whether the drift is affine in the state and sigma is free of it; time may enter both."""
    times, states = _far_and_near(pilot)
    drift, *columns = (differentiate(f, times, states)[1] for f in functions(system))
    return all(_agree(slope, slope[:, :1]) for slope in drift.values()) and not any(
        bool(slope.any()) for column in columns for slope in column.values()
    )


def mirror_parities(system: System, pilot: Pilot) -> tuple[int, ...] | None:
    """If reflection through the starting mean maps paths to equally likely paths, how.

    The answer holds, for each noise, 1 if its column of sigma is even and -1 if it is odd.
    """
    centre = system.initial.weights @ system.initial.means
    if not _is_symmetric(system.initial, centre):
        return None
    times, states = _far_and_near(pilot)
    images = [2 * float(c) - y for c, y in zip(centre, states, strict=True)]

    def has_parity(function: Function, sign: int) -> bool:
        return all(
            _agree(filled(here, states[0]), sign * filled(there, states[0]))
            for here, there in zip(function(times, states), function(times, images), strict=True)
        )

    drift, *columns = functions(system)
    parities = tuple(next((s for s in (1, -1) if has_parity(c, s)), 0) for c in columns)
    return parities if has_parity(drift, -1) and all(parities) else None


def _is_symmetric(start: Mixture, centre: np.ndarray) -> bool:
    offsets = start.means - centre
    slack = _ROUND_OFF * np.abs(start.means).max(0)
    for offset, covariance in zip(offsets, start.covariances, strict=True):
        alike = (start.covariances == covariance).all(axis=(1, 2))
        here, there = (
            start.weights[alike & (np.abs(offsets - sign * offset) <= slack).all(1)].sum()
            for sign in (1, -1)
        )
        if abs(here - there) > _ROUND_OFF:
            return False
    return True


def refuse_hidden_slopes(system: System, pilot: Pilot) -> None:
    """Refuse a function that changes in a way which its derivative does not show.

    The tangent is built from derivatives, so a jump (v/abs(v), torch.sign) or a value that was
    detached from autograd would give a wrong density that looks right.
    """
    labels = ["The drift of", *(["sigma of"] * len(system.hurst))]
    for label, function in zip(labels, functions(system), strict=True):
        for row, fault in _slope_faults(function, pilot):
            raise InputError(f"{label} '{system.names[row]}' {fault}")


_JUMP = (
    "jumps as the state changes. The tangent cannot see a jump, so the density would be wrong. "
    "Use a smooth form: tanh(v/eps) for sign(v), or (1 + tanh(v/eps))/2 for a step."
)
_DETACHED = (
    "changes with the state, but its derivative by autograd does not match. Write it with "
    "torch operations only: no .detach(), .item(), numpy, round or floor."
)


def _slope_faults(function: Function, pilot: Pilot) -> list[tuple[int, str]]:
    """Zoom in on the worst mismatch of differences and derivatives along lines between states."""
    times = pilot.times[1::4, :, None]
    starts = [y[1::4, :4, None] for y in pilot.states]
    spans = [y[1::4, -4:, None] - y[1::4, :4, None] for y in pilot.states]
    starts = [y - span for y, span in zip(starts, spans, strict=True)]
    spans = [3 * span for span in spans]
    pieces = 32
    ticks = torch.linspace(0, 1, pieces + 1, dtype=times.dtype, device=times.device)

    def changes(row: int, low: Tensor, width: float) -> tuple[Tensor, Tensor, Tensor]:
        """An entry's values on a part of each line, its differences, and those unexplained."""
        states: Sequence[Tensor] = [
            y + span * (low + width * ticks) for y, span in zip(starts, spans, strict=True)
        ]
        entries, jacobian = differentiate(function, times, states)
        values = filled(entries[row], states[0])
        slope = torch.zeros_like(values)
        for (i, j), derivative in jacobian.items():
            slope += derivative * spans[j] * width / pieces if i == row else 0
        steps = values.diff()
        unexplained = steps - (slope[..., 1:] + slope[..., :-1]) / 2
        return values, steps.abs().nan_to_num(0, 0), unexplained.abs().nan_to_num(0, 0)

    faults = []
    for row, entry in enumerate(function(times, starts)):
        if not isinstance(entry, Tensor):
            continue
        low, width = torch.zeros_like(starts[0]), 1.0
        history = []
        for _ in range(6):
            values, steps, unexplained = changes(row, low, width)
            history.append((values, steps, unexplained))
            width /= pieces
            low = low + width * unexplained.argmax(-1, keepdim=True)
        size = history[0][0].abs().nan_to_num(0, 0).median() + history[0][1].median()
        # A jump keeps its size under the zoom; anything continuous shrinks, and a pole grows.
        earlier, last = (steps.amax(-1) for _, steps, _ in history[-3::2])
        if bool(((last > 1e-5 * size) & (last > 0.7 * earlier) & (last < 1.5 * earlier)).any()):
            faults.append((row, _JUMP))
        elif (history[1][2].sum(-1) > 0.01 * history[1][1].sum(-1) + 1e-9 * size).double().mean() > 0.9:
            faults.append((row, _DETACHED))
    return faults
