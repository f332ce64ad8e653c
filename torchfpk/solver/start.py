"""The density that the solver starts from.

A start that the grid resolves is evaluated exactly. One that is too narrow, such as a point, is
left to sample paths until it has spread; a mixture of Gaussians fitted to them then takes over.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchfpk.errors import InputError
from torchfpk.estimators.bins import bin_index
from torchfpk.grid import Grid, pair_block
from torchfpk.paths.clock import Clock
from torchfpk.paths.draws import BLOCK, Draws, Stream, derive_seed
from torchfpk.paths.ensemble import Ensemble
from torchfpk.paths.heun import heun
from torchfpk.paths.pilot import escape_error
from torchfpk.paths.statistics import PathStatistics, path_statistics
from torchfpk.problem import Mixture, System
from torchfpk.runtime.progress import silent

RESOLVED = 1.2  # cells per standard deviation, in the narrowest direction
_HANDOVER = 1.5  # the same, for a density that is taken over from paths
_HANDOVER_PATHS = 2**16
_COMPONENTS = (1, 2, 4, 8)
_EM_ITERATIONS = 40


@dataclass(frozen=True, eq=False)
class Start:
    """The probability at each node at `time`, and at the stops before it."""

    time: float
    density: Tensor
    earlier: tuple[tuple[float, Tensor], ...] = ()


def log_gaussians(points: Tensor, weights: Tensor, means: Tensor, covariances: Tensor) -> Tensor:
    """log(weight * density) of K Gaussians in the plane at points (2, N); (K, N)."""
    x, y = (points[None] - means[:, :, None]).unbind(1)
    xx, xy, _, yy = covariances.flatten(1).T[:, :, None]
    determinant = xx * yy - xy * xy
    exponent = (yy * x * x - 2 * xy * x * y + xx * y * y) / determinant
    return (weights[:, None] / (2 * math.pi)).log() - (determinant.log() + exponent) / 2


def _on_nodes(grid: Grid, weights: Tensor, means: Tensor, covariances: Tensor) -> Tensor:
    """A mixture, given in cells, as the probability at each node."""
    axes = [torch.arange(n, dtype=means.dtype, device=means.device) for n in grid.points]
    nodes = torch.cartesian_prod(*axes).T
    parts = zip(weights.split(1), means.split(1), covariances.split(1), strict=True)
    total = torch.zeros_like(nodes[0])
    for part in parts:
        total += log_gaussians(nodes, *part)[0].exp()
    return total.view(grid.points)


def choose_start(
    system: System,
    pair: tuple[int, ...],
    grid: Grid,
    stats: PathStatistics,
    clock: Clock,
    stops: np.ndarray,
    seed: int,
    like: Tensor,
) -> Start:
    """The start for a pair, with the dtype and device of `like`."""
    initial = system.initial
    covariances = pair_block(initial.covariances, pair)
    width = grid.narrowest(covariances).min()
    spread = grid.narrowest(pair_block(stats.covariance, pair))
    # A mixture is as narrow as its parts, whatever the distance between them.
    wide_enough = np.flatnonzero(spread[1:] >= _HANDOVER) + 1
    if width < RESOLVED and len(wide_enough):
        first = int(wide_enough[0])
        if len(initial.weights) > 1:
            first = max(first, _parts_resolved(system, pair, grid, clock, like))
        if first < clock.records:
            return _handover(system, pair, grid, clock, first, stops, seed, like)
    if width < RESOLVED / 2:
        raise InputError(
            f"The grid never resolves this density: it starts {width:.2g} cells wide in its "
            f"narrowest direction, and {_HANDOVER} are needed. Raise grid.points, tighten "
            "model.bounds, run for longer, or give the start more variance."
        )
    in_cells = (
        initial.weights,
        (initial.means[:, list(pair)] - np.array(grid.bounds)[:, 0]) / grid.spacing,
        covariances / np.outer(grid.spacing, grid.spacing),
    )
    mixture = (torch.tensor(array, device=like.device) for array in in_cells)
    return Start(0.0, _on_nodes(grid, *mixture).to(like))


def _parts_resolved(
    system: System, pair: tuple[int, ...], grid: Grid, clock: Clock, like: Tensor
) -> int:
    """The first record by which each part of a mixture has spread; `clock.records` if never."""
    start, latest = system.initial, 0
    for mean, covariance in zip(start.means, start.covariances, strict=True):
        part = replace(system, initial=Mixture(np.ones(1), mean[None], covariance[None]))
        seed = derive_seed(0, Stream.PILOT)
        stats = path_statistics(Ensemble(part, clock, BLOCK, seed, like.dtype, like.device), silent)
        spread = grid.narrowest(pair_block(stats.covariance, pair))
        latest = max(latest, int(np.r_[spread >= _HANDOVER, True].argmax()))
    return latest


def _handover(
    system: System,
    pair: tuple[int, ...],
    grid: Grid,
    clock: Clock,
    record: int,
    stops: np.ndarray,
    seed: int,
    like: Tensor,
) -> Start:
    """Follow many paths, without tangents, up to a record. They are cheap over so short a time."""
    time = float(stops[np.abs(stops - clock.record_times[record]).argmin()])
    steps = max(record * clock.stride, 64)
    short = Clock(time, steps)
    draws = Draws(system, short, derive_seed(seed, Stream.START), like.dtype, like.device, True)
    low = like.new_tensor(np.array(grid.bounds)[:, :1], dtype=torch.float64)
    spacing = low.new_tensor(grid.spacing[:, None])
    earlier = stops[stops < time].tolist()
    counts, due = low.new_zeros(len(earlier), *grid.points), short.steps_after(earlier)

    ends, batch = [], max(1, min(32, 2**24 // (BLOCK * steps * len(system.noises))))
    blocks = range(_HANDOVER_PATHS // BLOCK)
    for first in blocks[::batch]:
        place = low
        for step, state in enumerate(heun(system, *draws(blocks[first : first + batch]), short.dt)):
            before, place = place, (torch.stack([state[i] for i in pair]) - low) / spacing
            for number, fraction in due.get(step, ()):
                _deposit(counts[number], torch.lerp(before, place, fraction))
        ends.append(place)
    points = torch.cat(ends, dim=1)
    if not bool(points.isfinite().all()):
        raise escape_error(time, short.dt)
    histograms = tuple(zip(earlier, (counts / _HANDOVER_PATHS).to(like), strict=True))
    return Start(time, _on_nodes(grid, *fit_mixture(points)).to(like), histograms)


def _deposit(nodes: Tensor, places: Tensor) -> None:
    """Share each point among its four nearest nodes, which keeps the mass and the mean."""
    corner = places.floor()
    shares = torch.stack([1 - (places - corner), places - corner])
    rows, columns = nodes.shape
    sums = nodes.new_zeros(rows * columns + 1)
    for i in (0, 1):
        for j in (0, 1):
            index = bin_index(torch.stack([corner[0] + i, corner[1] + j]), (rows, columns))
            sums.index_add_(0, index, shares[i, 0] * shares[j, 1])
    nodes += sums[:-1].view_as(nodes)


def fit_mixture(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Weights, means and covariances for points (2, N) in cells, by EM; the size is BIC's."""
    count = points.shape[1]
    centre = points.mean(1)
    x, y = points = points - centre[:, None]
    powers = torch.stack([torch.ones_like(x), x, y, x * x, x * y, x * y, y * y], dim=1)

    def maximise(shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        sums = shares @ powers
        sums = sums / (weights := sums[:, :1] + 1e-9)
        means = sums[:, 1:3]
        raw = sums[:, 3:].view(-1, 2, 2) - means[:, :, None] * means[:, None, :]
        values, vectors = torch.linalg.eigh(raw)
        covariances = vectors * values.clamp_min(RESOLVED**2)[:, None, :] @ vectors.mT
        return weights[:, 0] / count, means, covariances

    shares, best, best_score = torch.ones_like(x)[None], None, -math.inf
    for size in _COMPONENTS:
        for _ in range(_EM_ITERATIONS if size > 1 else 1):
            mixture = maximise(shares)
            logs = log_gaussians(points, *mixture)
            shares = logs.softmax(0)
        score = float(logs.logsumexp(0).sum()) - 3 * size * math.log(count)
        if best is not None and score <= best_score:
            break
        best, best_score = mixture, score
        # Split every part across its long axis, for the next size.
        long_axis = torch.linalg.eigh(mixture[2])[1][:, :, -1]
        side = long_axis @ points > (long_axis * mixture[1]).sum(1, keepdim=True)
        shares = torch.cat([shares * side, shares * ~side])
    assert best is not None
    return best[0], best[1] + centre, best[2]
