"""What can be learned about a system by probing its functions at typical states."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfpk.errors import InputError
from torchfpk.paths.derivatives import Function, differentiate, filled, functions, is_zero
from torchfpk.paths.edges import find_edges
from torchfpk.problem import Mixture, System, View
from torchfpk.sampling.integrator import wrap
from torchfpk.sampling.pilot import Pilot
from torchfpk.sampling.quantities import along_paths

_ROUND_OFF = 1e-9
_HAIR = 1e-12  # of a state's scale
_TOUCHING = 1e-2  # of the mean distance from an edge


@dataclass(frozen=True)
class Structure:
    """The facts about a system that the stages make use of."""

    rate: float  # 1 / its time scale
    linear: bool
    exact_tangent: bool  # linear and fully observed: the coefficients have no sampling error
    parities: tuple[int, ...] | None  # see `mirror_parities`


def probe(system: System, pilot: Pilot, observed: int = 2) -> Structure:
    """Describe a system that has a tangent. `observed` is the fewest states that a view has."""
    linear = not system.circles and is_linear(system, pilot)
    exact = linear and len(system.names) <= observed
    return Structure(pilot.rate, linear, exact, mirror_parities(system, pilot))


def piled_at_edge(system: System, pilot: Pilot, views: Sequence[View]) -> str:
    """What to say if the density of an observed state is too steep at an edge for a grid, or "".

    At a root where Stratonovich's drift points outwards, it grows faster than distance^(-1/2).
    """
    observed = {state for view in views for state in view.observed}
    for edge in find_edges(system, pilot.end, pilot.times.device):
        if not (edge.root and edge.state in observed):
            continue
        states = list(pilot.states)
        depth = (edge.place - states[edge.state]) * edge.side
        states[edge.state] = torch.full_like(depth, edge.place - edge.side * _HAIR * edge.scale)
        push = filled(system.drift(pilot.times, states)[edge.state], depth) * edge.side
        if bool(((push > edge.slack) & (depth < _TOUCHING * depth.mean())).any()):
            return (
                f"'{system.names[edge.state]}' keeps touching its edge at {edge.place:g}, where "
                "its density is infinite. The equation cannot hold that on a grid. Use "
                "solver=paths, with samples=100000 or more."
            )
    return ""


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
    centred = (
        abs(low + high - 2 * centre[state]) <= _ROUND_OFF * (high - low)
        for state, (low, high) in system.circles.items()
    )
    if not (all(centred) and _is_symmetric(system.initial, centre)):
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


def displacements(system: System, pilot: Pilot, observed: tuple[int, ...]) -> tuple[int, ...]:
    """The axes of a pair whose velocity is the other state, at every state of the pilot."""
    time, states = pilot.times, pilot.states
    if max(observed) >= len(states):
        return ()
    drift, sigma = system.drift(time, states), system.sigma(time, states)
    return tuple(
        axis
        for axis, (own, other) in enumerate(zip(observed, observed[::-1], strict=True))
        if own != other
        and all(map(is_zero, sigma[own]))
        and torch.allclose(filled(drift[own], states[other]), states[other], 1e-6, 0, True)
    )


def require_defined(system: System, pilot: Pilot) -> None:
    """Refuse to observe a quantity that is not a number at the pilot's states."""
    size = len(system.names)
    states = wrap(system, torch.stack(pilot.states, dim=1), range(size)).unbind(1)
    for name, tree in system.quantities.items():
        wrong = ~along_paths(tree, pilot.times, dict(enumerate(states))).isfinite().all(1)
        if bool(wrong.any()):
            raise InputError(
                f"The quantity '{name}' is not a finite number on some paths at t = "
                f"{float(pilot.times[wrong][0]):.4g}, so it has no density. Keep it defined "
                "wherever they go, the start included, as with sqrt(max(x, 0)) or log(x^2 + 1e-9)."
            )


def needed_tangents(system: System, pilot: Pilot, observed: Collection[int]) -> tuple[int, ...]:
    """The noises that act on some of these states, but for those that are white and constant."""
    sigma = system.sigma(pilot.times, pilot.states)
    return tuple(
        k
        for k, noise in enumerate(system.noises)
        if any(
            isinstance(sigma[i][k], Tensor) or (sigma[i][k] and not noise.white) for i in observed
        )
    )
