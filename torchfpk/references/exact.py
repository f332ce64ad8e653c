"""The exact Gaussian, or mixture of Gaussians, of a linear system.

For dY = (A(t) Y + u(t)) dt + g(t) dB the noise's part of Y(t) is the integral of
Phi(t, s) g(s) dB(s). Its covariance is a quadratic form in the exact covariance of the increments,
taken here on a fine grid. This shares no code with the tangent or with the solver.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchfpk.errors import InputError
from torchfpk.grid import Grid, pair_block
from torchfpk.noise.base import Noise
from torchfpk.paths.derivatives import dense, differentiate, filled, functions
from torchfpk.problem import Problem, System
from torchfpk.references.metrics import CELLS
from torchfpk.solution import Moments, Reference

_RESOLUTION = 0.04  # rate * step, before Richardson's extrapolation
_DENSE_TIMES = 60
_UNRESOLVED = 3e-4  # the share of a variance that may come from changes of g within a step
_MOST_STEPS = 2**16  # that are taken to resolve those changes


class _Flow:
    """The system between `nodes`, by the midpoint rule, and its flow from each to the last."""

    def __init__(self, system: System, nodes: np.ndarray, device: torch.device) -> None:
        self.nodes, n = nodes, len(system.names)
        self.lengths = torch.tensor(np.diff(nodes), device=device)
        middles = torch.tensor(nodes[:-1], device=device) + self.lengths / 2
        origin = [torch.zeros_like(middles) for _ in range(n)]
        (drift, slopes), *columns = (differentiate(f, middles, origin) for f in functions(system))
        forcing, *self.columns = (
            torch.stack([filled(entry, middles) for entry in column], dim=1)
            for column in (drift, *(column for column, _ in columns))
        )
        generator = middles.new_zeros(len(middles), n + 1, n + 1)
        generator[:, :n, :n], generator[:, :n, n] = dense(slopes, origin), forcing
        generator *= self.lengths[:, None, None]
        # By a Taylor series: rate * dt is small, but with mixed units no norm of A is.
        identity = torch.eye(n + 1, dtype=middles.dtype, device=device)
        step = identity.expand_as(generator)
        for k in range(8, 0, -1):
            step = identity + generator @ step / k
        self.onward = _products(step)[:, :n]  # of (Y, 1)


def _products(steps: Tensor) -> Tensor:
    """The product of each matrix and all later ones, the latest on the left."""
    if len(steps) == 1:
        return steps
    pairs = len(steps) // 2
    even = _products(torch.cat([steps[1::2] @ steps[: 2 * pairs : 2], steps[2 * pairs :]]))
    odd = torch.cat([even[1:] @ steps[1:-1:2], steps[-1:]])[:pairs]
    whole = torch.empty_like(steps)
    whole[::2], whole[1::2] = even, odd
    return whole


def _covariance(
    noise: Noise, column: Tensor, flow: _Flow, halves: np.ndarray
) -> tuple[Tensor, ...]:
    """One noise's covariance at the end, and the part of it that is only estimated.

    `halves` are the ends and the middles of the noise's equal steps. Each step pushes with the
    mean of g. What g does within a step meets the noise as if that were white there, with the
    intensity that it has at the scale of a step: this is exact for white noise.
    """
    steps, dt = len(halves) // 2, float(halves[2])
    owner, middles = (
        torch.tensor(indices, device=column.device)
        for indices in (
            np.searchsorted(halves[::2], flow.nodes[:-1], "right") - 1,
            np.searchsorted(flow.nodes, halves[1::2]),
        )
    )
    onward, lengths = flow.onward[middles, :, :-1], flow.lengths[:, None]
    push = column.new_zeros(steps, column.shape[1]).index_add_(0, owner, column * lengths / dt)
    response = (onward @ push[:, :, None])[:, :, 0]
    lags = column.new_tensor(noise.covariance(steps, dt))
    spectrum = torch.fft.rfft(torch.cat([lags, lags[1:-1].flip(0)]))[:, None]
    mixed = torch.fft.irfft(spectrum * torch.fft.rfft(response, 2 * steps, dim=0), dim=0)
    scatter = (onward[owner] @ (column - push[owner])[:, :, None])[:, :, 0]
    within = scatter.T @ (scatter * lengths) * (lags[0] - lags[1]) / dt
    return response.T @ mixed[:steps] + within, within


def _propagate(
    system: System, time: float, steps: int, rate: float, device: torch.device
) -> tuple[np.ndarray, np.ndarray, float]:
    """The flow of (Y, 1) up to `time`, the noises' covariance, and the share that is estimated."""
    levels = 3 if any(noise.rough for noise in system.noises) else 2
    breaks = system.breakpoints(time, min(time / steps, _RESOLUTION / rate))
    nodes = np.union1d(np.linspace(0, time, 2 * steps + 1), breaks)
    flows, covariances = [], []
    for level in range(levels):
        halves = np.linspace(0, time, (2 * steps << level) + 1)
        split = np.interp(
            np.arange((len(nodes) - 1 << level) + 1) / 2**level, range(len(nodes)), nodes
        )
        flow = _Flow(system, np.union1d(halves, split) if len(breaks) else halves, device)
        parts = zip(system.noises, flow.columns, strict=True)
        found = [torch.stack(_covariance(noise, column, flow, halves)) for noise, column in parts]
        flows.append(flow.onward[0].cpu().numpy())
        covariances.append(torch.stack(found).cpu().numpy())
    total, estimated = np.zeros((2, len(system.names), len(system.names)))
    for k, noise in enumerate(system.noises):
        values = [covariance[k, 0] for covariance in covariances]
        if noise.rough:  # the leading error is of order 1 + 2H, and dt^2H is a step's variance
            gain = 2 * (noise.deviation(np.array(2.0)) / noise.deviation(np.array(1.0))) ** 2
            values = _extrapolated(values, float(gain))
        total += _extrapolated(values, 4)[-1]
        estimated += covariances[-1][k, 1] * (not noise.white)
    share = np.diag(estimated) / np.where(np.diag(total) > 0, np.diag(total), np.inf)
    return _extrapolated(flows, 4)[-1], total, float(share.max())


def _extrapolated(values: list[np.ndarray], gain: float) -> list[np.ndarray]:
    """Richardson's rule, for an error that falls by `gain` from each value to the next."""
    return [(gain * fine - coarse) / (gain - 1) for coarse, fine in pairwise(values)]


def gaussians(
    system: System, time: float, rate: float, device: torch.device, thorough: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Means (components, n) and covariances (components, n, n) at one time.

    `thorough` refines the noise's steps until they resolve pulses and signals in sigma.
    """
    start = system.initial
    if time == 0:
        return start.means, start.covariances
    rate = max(rate, *(noise.rate for noise in system.noises))
    steps = max(100, math.ceil(time * rate / _RESOLUTION))
    affine, noise, estimated = _propagate(system, time, steps, rate, device)
    while thorough and estimated > _UNRESOLVED and steps < _MOST_STEPS:
        steps = min(4 * steps, _MOST_STEPS)
        affine, noise, estimated = _propagate(system, time, steps, rate, device)
    if thorough and estimated > 30 * _UNRESOLVED:
        raise InputError(
            "sigma changes too quickly in time for reference=exact to be exact under a noise with "
            "memory. Widen its pulses, or end the run sooner."
        )
    flow = affine[:, :-1]
    return start.means @ flow.T + affine[:, -1], flow @ start.covariances @ flow.T + noise


def exact_references(
    problem: Problem, grids: list[Grid], rate: float, device: torch.device
) -> list[Reference]:
    """One reference per view of a linear problem. Where it is a point mass its pdf is NaN."""
    system, weights = problem.system, problem.system.initial.weights
    if any(state in system.circles for view in problem.views for state in view.observed):
        raise InputError("A periodic state is not Gaussian. Use reference=montecarlo.")
    times = np.union1d(np.linspace(0, problem.snapshots[-1], _DENSE_TIMES), problem.snapshots)
    states = {t: gaussians(system, t, rate, device, t in problem.snapshots) for t in times.tolist()}
    nodes, node_weights = np.polynomial.legendre.leggauss(4)
    references = []
    for view, grid in zip(problem.views, grids, strict=True):
        parts = {
            time: (weights, means[:, list(view.observed)], pair_block(covariances, view.observed))
            for time, (means, covariances) in states.items()
        }
        edges = grid.edges((CELLS,) * len(view.observed))
        inner = [(e[:-1, None] + np.diff(e)[:, None] * (nodes + 1) / 2).ravel() for e in edges]
        pdf = np.array([_density(grid.axes, *parts[time]) for time in problem.snapshots])
        cells = np.array([_density(inner, *parts[time]) for time in problem.snapshots])
        for e in edges:  # each pass integrates over the first axis of space, and puts it last
            cells = np.moveaxis(cells, 1, -1)
            cells = cells.reshape(*cells.shape[:-1], CELLS, 4) @ node_weights * (e[1] - e[0]) / 2
        values, correlation = zip(*(_moments(*part) for part in parts.values()), strict=True)
        moments = Moments(times, np.array(values), np.array(correlation))
        references.append(Reference("exact", 0, pdf, cells, moments))
    return references


def _density(
    axes: Sequence[np.ndarray], weights: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> np.ndarray:
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    density = np.zeros(points.shape[:-1])
    for weight, mean, covariance in zip(weights, means, covariances, strict=True):
        try:
            root = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            return density + np.nan
        distance = np.square((points - mean) @ np.linalg.inv(root).T).sum(-1)
        density += weight * np.exp(-distance / 2) / np.prod(math.sqrt(2 * math.pi) * np.diag(root))
    return density


def _moments(
    weights: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, float]:
    mean = weights @ means
    offset, variance = means - mean, np.diagonal(covariances, axis1=1, axis2=2)
    std = np.sqrt(weights @ (variance + offset**2))
    unit = np.where(std > 0, std, np.nan)
    skewness = weights @ (offset**3 + 3 * offset * variance) / unit**3
    kurtosis = weights @ (offset**4 + 6 * offset**2 * variance + 3 * variance**2) / unit**4
    correlation = math.nan
    if len(mean) == 2:
        correlation = weights @ (covariances[:, 0, 1] + offset.prod(1)) / unit.prod()
    return np.stack([mean, std, skewness, kurtosis], axis=-1), correlation
