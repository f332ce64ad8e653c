"""The exact Gaussian, or mixture of Gaussians, of a linear system.

For dY = (A(t) Y + u(t)) dt + g(t) dB^H the noise's part of Y(t) is the integral of
Phi(t, s) g(s) dB(s). Its covariance is a quadratic form in the exact covariance of the increments,
taken here on a fine grid. This shares no code with the tangent or with the solver.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchfpk.grid import Grid, pair_block
from torchfpk.paths.derivatives import dense, differentiate, filled, functions
from torchfpk.problem import Problem, System
from torchfpk.references.metrics import CELLS
from torchfpk.solution import Moments, Reference
from torchfpk.solver.start import log_gaussians

_RESOLUTION = 0.02  # rate * step, before Richardson's extrapolation
_DENSE_TIMES = 60


def _propagate(
    system: System, time: float, steps: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The flow of (Y, 1) from 0 to `time`, and the noise's covariance, by the midpoint rule."""
    n, dt = len(system.names), time / steps
    middles = (torch.arange(steps, dtype=torch.float64, device=device) + 0.5) * dt
    origin = [torch.zeros_like(middles) for _ in range(n)]
    (forcing, slopes), *columns = (differentiate(f, middles, origin) for f in functions(system))
    generator = middles.new_zeros(steps, n + 1, n + 1)
    generator[:, :n, :n] = dense(slopes, origin)
    generator[:, :n, n] = torch.stack([filled(entry, middles) for entry in forcing], dim=1)
    # Half a step, by a Taylor series: rate * dt is small, but with mixed units no norm of A is.
    identity = torch.eye(n + 1, dtype=middles.dtype, device=device)
    half = identity.expand_as(generator)
    for k in range(8, 0, -1):
        half = identity + generator @ half * (dt / 2 / k)
    # From the start of each step to the end, by doubling the span of the products.
    onward, span = half @ half, 1
    while span < steps:
        onward = torch.cat([onward[span:] @ onward[:-span], onward[-span:]])
        span *= 2
    from_middle = (torch.cat([onward[1:], identity[None]]) @ half)[:, :n, :n]

    covariance = middles.new_zeros(n, n)
    for noise, (column, _) in zip(system.noises, columns, strict=True):
        push = torch.stack([filled(entry, middles) for entry in column], dim=1)
        response = (from_middle @ push[:, :, None])[:, :, 0]
        lags = torch.tensor(noise.covariance(steps, dt), device=device)
        spectrum = torch.fft.rfft(torch.cat([lags, lags[1:-1].flip(0)]))[:, None]
        mixed = torch.fft.irfft(spectrum * torch.fft.rfft(response, 2 * steps, dim=0), dim=0)
        covariance += response.T @ mixed[:steps]
    return onward[0, :n], covariance


def gaussians(
    system: System, time: float, rate: float, device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    """Means (components, n) and covariances (components, n, n) at one time."""
    start = system.initial
    if time == 0:
        return start.means, start.covariances
    steps = max(100, math.ceil(time * rate / _RESOLUTION))
    coarse, fine = (_propagate(system, time, count, device) for count in (steps, 2 * steps))
    affine, noise = (((4 * f - c) / 3).cpu().numpy() for c, f in zip(coarse, fine, strict=True))
    flow = affine[:, :-1]
    return start.means @ flow.T + affine[:, -1], flow @ start.covariances @ flow.T + noise


def exact_references(
    problem: Problem, grids: list[Grid], rate: float, device: torch.device
) -> list[Reference]:
    """One reference per view of a linear problem. Where it is a point mass its pdf is NaN."""
    weights = problem.system.initial.weights
    times = np.union1d(np.linspace(0, problem.snapshots[-1], _DENSE_TIMES), problem.snapshots)
    states = {time: gaussians(problem.system, time, rate, device) for time in times.tolist()}
    nodes, node_weights = np.polynomial.legendre.leggauss(4)
    references = []
    for view, grid in zip(problem.views, grids, strict=True):
        parts = {
            time: (weights, means[:, list(view.observed)], pair_block(covariances, view.observed))
            for time, (means, covariances) in states.items()
        }
        edges = grid.edges((CELLS, CELLS))
        inner = [(e[:-1, None] + np.diff(e)[:, None] * (nodes + 1) / 2).ravel() for e in edges]
        area = np.prod([e[1] - e[0] for e in edges]) / 4
        pdf, cells = [], []
        for time in problem.snapshots:
            pdf.append(_density(grid.axes[0], grid.axes[1], parts[time]))
            values = _density(inner[0], inner[1], parts[time]).reshape(CELLS, 4, CELLS, 4)
            cells.append(area * np.einsum("iajb,a,b->ij", values, node_weights, node_weights))
        values, correlation = zip(*(_moments(*part) for part in parts.values()), strict=True)
        moments = Moments(times, np.array(values), np.array(correlation))
        references.append(Reference("exact", 0, np.array(pdf), np.array(cells), moments))
    return references


def _density(x: np.ndarray, y: np.ndarray, mixture: tuple[np.ndarray, ...]) -> np.ndarray:
    points = np.array(np.meshgrid(x, y, indexing="ij")).reshape(2, -1)
    logs = log_gaussians(*(torch.tensor(array, device="cpu") for array in (points, *mixture)))
    return logs.exp().sum(0).view(len(x), len(y)).numpy()


def _moments(
    weights: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, float]:
    mean = weights @ means
    offset, variance = means - mean, np.diagonal(covariances, axis1=1, axis2=2)
    std = np.sqrt(weights @ (variance + offset**2))
    unit = np.where(std > 0, std, np.nan)
    skewness = weights @ (offset**3 + 3 * offset * variance) / unit**3
    kurtosis = weights @ (offset**4 + 6 * offset**2 * variance + 3 * variance**2) / unit**4
    correlation = weights @ (covariances[:, 0, 1] + offset.prod(1)) / unit.prod()
    return np.stack([mean, std, skewness, kurtosis], axis=-1), correlation
