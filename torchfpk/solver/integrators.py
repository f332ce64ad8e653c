"""Explicit time stepping of dp/dt = L p, with L held fixed over an interval.

For such an equation every s-stage Runge-Kutta method of order s is the same polynomial in dt L,
the Taylor polynomial of the exponential. It is evaluated here by Horner's rule.
"""

from collections.abc import Callable

import torch
from torch import Tensor

STAGES = {"euler": 1, "rk4": 4}
_RK4_RADIUS = 2.6  # of the largest half disc inside RK4's region of stability


def advance(
    operator: Callable[[Tensor], Tensor], density: Tensor, dt: float, steps: int, integrator: str
) -> tuple[Tensor, Tensor]:
    """The density after `steps` steps, and the w for which its change is L w."""
    density, stage, acted_on = density.clone(), torch.empty_like(density), torch.zeros_like(density)
    for _ in range(steps):
        latest = density
        for divisor in range(STAGES[integrator], 1, -1):
            latest = torch.add(density, operator(latest), alpha=dt / divisor, out=stage)
        acted_on.add_(latest, alpha=dt)
        density.add_(operator(latest), alpha=dt)
    return density, acted_on


def stiffness(
    drift: Tensor, diffusion: Tensor, peaks: tuple[float, float], integrator: str, rate: float
) -> Tensor:
    """1 / the largest stable step at each node, from the frozen coefficients there.

    `peaks` are those of the first and second difference. Euler amplifies any wave that diffusion
    does not damp, so its step is also held to where that growth is slower than `rate`.
    """
    first, second = peaks
    along = diffusion[::2].abs()
    damping = second * along.sum(0) + first**2 / 2 * diffusion[1].abs()
    if integrator == "rk4":
        return (damping.square() + (first * drift.abs().sum(0)).square()).sqrt() / _RK4_RADIUS
    return torch.maximum(damping / 1.8, (drift.square() / (along + rate / first**2)).sum(0) / 1.8)
