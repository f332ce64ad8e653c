"""Explicit time stepping of dp/dt = L p, with L held fixed over an interval.

For such an equation a Runge-Kutta step is a polynomial in dt L, evaluated here by Horner's rule.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled.pointwise import pointwise
from torchfpk.compiled.stepper import CompiledAdvance
from torchfpk.solver.boundary import Axis
from torchfpk.solver.stencil import Stencil

TINY = 1e-24  # far below round-off in the mass; smaller values would bring slow subnormal numbers


@dataclass(frozen=True)
class RungeKutta:
    """The polynomial 1 + z (1 + r_1 z (1 + r_2 z (...))), and where its size is at most one."""

    order: int
    ratios: tuple[float, ...]
    real: float  # the semi-axes of a half ellipse of stable z
    imaginary: float


INTEGRATORS = {
    "euler": RungeKutta(1, (), 1.8, 0.0),
    "rk4": RungeKutta(4, (1 / 2, 1 / 3, 1 / 4), 2.6, 2.6),
    # RK4's last two coefficients, moved by a linear programme to lengthen the real semi-axis.
    "stabilized": RungeKutta(2, (1 / 2, 0.3523, 0.1562), 4.1, 2.4),
}


def advance(
    operator: Callable[[Tensor], Tensor], density: Tensor, dt: float, steps: int, method: RungeKutta
) -> tuple[Tensor, Tensor]:
    """The density after `steps` steps, and the w for which its change is L w."""
    density, stage, acted_on = density.clone(), torch.empty_like(density), torch.zeros_like(density)
    for _ in range(steps):
        latest = density
        for ratio in reversed(method.ratios):
            latest = torch.add(density, operator(latest), alpha=dt * ratio, out=stage)
        acted_on.add_(latest, alpha=dt)
        density.add_(operator(latest), alpha=dt)
    return density.mul_(density.abs() > TINY), acted_on


def compiled_advance(
    stencil: Stencil, axes: Sequence[Axis], method: RungeKutta, like: Tensor
) -> CompiledAdvance:
    """`advance` as one compiled loop, which takes the terms' coefficients for the operator."""
    missed = [
        np.dstack([stencil.matrix(m, axis) - stencil.matrix(m, Axis(axis.points)) for m in (1, 2)])
        for axis in axes
    ]
    weights = np.array([stencil.weights(m) for m in (1, 2)])
    return CompiledAdvance(weights, missed, method.ratios, TINY, like)


def stiffness(
    drift: Tensor, diffusion: Tensor, peaks: tuple[float, float], method: RungeKutta
) -> Tensor:
    """1 / the largest stable step at each node, from the frozen coefficients there.

    `peaks` are those of the first and second difference. Euler amplifies any wave that diffusion
    does not damp, so its step is also held to where that takes longer than one unit of time.
    """
    return _stiffness(drift, diffusion, *peaks, method=method)[0]


@pointwise
def _stiffness(
    a: list[Any], b: list[Any], first: Any, second: Any, method: RungeKutta
) -> list[Any]:
    along = [entry.abs() for entry in b[::2]]
    damping = sum(along) * second + sum(mixed.abs() * (first * first) for mixed in b[1::2])
    if not method.imaginary:
        pairs = zip(a, along, strict=True)
        growth = sum(speed * speed / (size + 1 / (first * first)) for speed, size in pairs)
        return [damping.clamp_min(growth) / method.real]
    real = damping * (1 / method.real)
    imaginary = sum(speed.abs() for speed in a) * (first / method.imaginary)
    return [(real * real + imaginary * imaginary).sqrt()]
