"""The density that the solver starts from.

A start that the grid resolves is evaluated exactly. One that is too narrow, such as a point, is
left to sample paths until it has spread; a mixture of Gaussians fitted to them then takes over.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchfpk.errors import InputError
from torchfpk.grid import Grid, pair_block
from torchfpk.paths.clock import Clock
from torchfpk.paths.normals import BLOCK
from torchfpk.problem import Mixture
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.pilot import escape_error
from torchfpk.sampling.statistics import PathStatistics
from torchfpk.solver.diagnosis import beyond_a_grid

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

    def to(self, device: torch.device) -> "Start":
        earlier = tuple((time, density.to(device)) for time, density in self.earlier)
        return Start(self.time, self.density.to(device), earlier)


def log_gaussians(points: Tensor, weights: Tensor, means: Tensor, covariances: Tensor) -> Tensor:
    """log(weight * density) of K Gaussians of one or two axes, at points (axes, N); (K, N)."""
    x, *others = (points[None] - means[:, :, None]).unbind(1)
    xx, *entries = covariances.flatten(1).T[:, :, None]
    determinant, exponent = xx, x * x / xx
    if others:
        y, (xy, _, yy) = others[0], entries
        determinant = xx * yy - xy * xy
        exponent = (yy * x * x - 2 * xy * x * y + xx * y * y) / determinant
    scale = weights[:, None] / (2 * math.pi) ** (len(points) / 2)
    return scale.log() - (determinant.log() + exponent) / 2


def _on_nodes(grid: Grid, weights: Tensor, means: Tensor, covariances: Tensor) -> Tensor:
    """A mixture, given in cells, as the probability at each node. It wraps round a circle."""
    nodes = means.new_tensor(np.indices(grid.points).reshape(len(grid.points), -1))
    total = torch.zeros_like(nodes[0])
    for weight, mean, covariance in zip(weights, means, covariances, strict=True):
        shifts: list[Sequence[int]] = [[0]] * len(grid.points)
        for axis in grid.periodic:
            centre, reach = float(mean[axis]), 8 * float(covariance[axis, axis]) ** 0.5
            n = grid.points[axis]
            shifts[axis] = range(n * math.floor((centre - reach) / n), int(centre + reach) + 1, n)
        for shift in product(*shifts):
            image = mean - mean.new_tensor(shift)
            total += log_gaussians(nodes, weight[None], image[None], covariance[None])[0].exp()
    return total.view(grid.points)


def choose_start(
    ensemble: Ensemble,
    observed: tuple[int, ...],
    grid: Grid,
    stats: PathStatistics,
    stops: np.ndarray,
) -> Start:
    """The start for a view, with the dtype and device of the paths."""
    system, clock, like = ensemble.system, ensemble.clock, ensemble.like
    initial = system.initial
    covariances = pair_block(initial.covariances, observed)
    width = grid.narrowest(covariances).min()
    if width < RESOLVED:
        first = max(1, _first_resolved(ensemble, observed, grid))
        if first < clock.records:
            return _handover(ensemble, observed, grid, first, stops)
    if width < RESOLVED / 2:
        raise InputError(
            beyond_a_grid(system, observed, stats)
            or f"The grid never resolves this density: it starts {width:.2g} cells wide in its "
            f"narrowest direction, and {_HANDOVER} are needed. Raise grid.points, tighten "
            "model.bounds, run for longer, or give the start more variance."
        )
    in_cells = (
        initial.weights,
        (initial.means[:, list(observed)] - [nodes[0] for nodes in grid.axes]) / grid.spacing,
        covariances / np.outer(grid.spacing, grid.spacing),
    )
    mixture = (torch.tensor(array, device=like.device) for array in in_cells)
    return Start(0.0, _on_nodes(grid, *mixture).to(like))


def _first_resolved(ensemble: Ensemble, observed: tuple[int, ...], grid: Grid) -> int:
    """The first record by which the start has spread; the number of records if never.

    A mixture is as narrow as its parts, whatever the distance between them.
    """
    system, seed = ensemble.system, derive_seed(0, Stream.PILOT)
    start, latest = system.initial, 0
    for mean, covariance in zip(start.means, start.covariances, strict=True):
        part = replace(system, initial=Mixture(np.ones(1), mean[None], covariance[None]))
        trial = Ensemble(part, ensemble.clock, BLOCK, seed, ensemble.like, True, divided=False)
        (found,) = trial.paths(states=observed, wrapped=False)
        places = found.states.double().where(found.states.isfinite(), torch.nan)
        offsets = (places - places.nanmean(-1, keepdim=True)).nan_to_num(0)
        spread = grid.narrowest((offsets @ offsets.mT).cpu().numpy() / BLOCK)
        latest = max(latest, int(np.r_[spread >= _HANDOVER, True].argmax()))
    return latest


def _handover(
    ensemble: Ensemble, observed: tuple[int, ...], grid: Grid, record: int, stops: np.ndarray
) -> Start:
    """Follow many paths, without tangents, up to a record. They are cheap over so short a time."""
    clock, like, seed = ensemble.clock, ensemble.like, derive_seed(ensemble.seed, Stream.START)
    time = float(stops[np.abs(stops - clock.record_times[record]).argmin()])
    short, earlier = Clock(time, max(record * clock.stride, 64)), stops[stops < time].tolist()
    brackets = [short.bracket(then) for then in earlier]
    steps = sorted({short.steps}.union(*({step, step + 1} for step, _ in brackets)))
    rows = {step: row for row, step in enumerate(steps)}
    low = like.new_tensor([nodes[:1] for nodes in map(list, grid.axes)], dtype=torch.float64)
    spacing = low.new_tensor(grid.spacing[:, None])

    counts, ends = low.new_zeros(len(earlier), *grid.points), []
    trial = Ensemble(ensemble.system, short, _HANDOVER_PATHS, seed, like, True, divided=False)
    for chunk in trial.paths(steps, observed, wrapped=False):
        found = chunk.states
        for nodes, (step, fraction) in zip(counts, brackets, strict=True):
            place = torch.lerp(found[rows[step]], found[rows[step + 1]], fraction)
            _deposit(nodes, (place - low) / spacing, grid.periodic)
        ends.append((found[-1] - low) / spacing)
    points = torch.cat(ends, dim=1)
    if bool(points.isnan().any()):
        raise escape_error(time, short.dt)
    # Paths that are far outside the box, or have escaped, would only distort the fit.
    size = low.new_tensor(
        [[np.inf if i in grid.periodic else n] for i, n in enumerate(grid.points)]
    )
    points = points[:, ((points > -size) & (points < 2 * size)).all(0)]
    density = like.new_zeros(grid.points)
    if points.numel():
        density += _on_nodes(grid, *fit_mixture(points)) * (points.shape[1] / _HANDOVER_PATHS)
    return Start(
        time, density, tuple(zip(earlier, (counts / _HANDOVER_PATHS).to(like), strict=True))
    )


def _deposit(nodes: Tensor, places: Tensor, periodic: tuple[int, ...]) -> None:
    """Share each point among its nearest nodes, which keeps the mass and the mean.

    Each axis has a spare node below and two above. They take what is outside, or wraps round.
    """
    sums = nodes.new_zeros([size + 3 for size in nodes.shape])
    index, parts = torch.zeros_like(places[0]), [(0, torch.ones_like(places[0]))]
    for axis, (place, size) in enumerate(zip(places, nodes.shape, strict=True)):
        place = (place % size if axis in periodic else place).nan_to_num(-1).clamp_(-1, size) + 1
        corner, stride = place.floor(), sums.stride(axis)
        index.add_(corner, alpha=stride)
        above = [(offset + stride, share * (place - corner)) for offset, share in parts]
        parts = [(k, share - up) for (k, share), (_, up) in zip(parts, above, strict=True)] + above
    index = index.long()
    for offset, share in parts:
        sums.view(-1)[offset:].index_add_(0, index, share)
    for axis, size in enumerate(nodes.shape):
        if axis in periodic:
            sums.narrow(axis, 1, 1).add_(sums.narrow(axis, size + 1, 1))
        sums = sums.narrow(axis, 1, size)
    nodes += sums


def fit_mixture(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Weights, means and covariances for points (axes, N) in cells, by EM; the size is BIC's."""
    (axes, count), centre = points.shape, points.mean(1)
    points = points - centre[:, None]
    ones = torch.ones_like(points[:1])
    powers = torch.cat([ones, points, (points[:, None] * points).flatten(0, 1)]).T

    def maximise(shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        sums = shares @ powers
        sums = sums / (weights := sums[:, :1] + 1e-9)
        means = sums[:, 1 : 1 + axes]
        raw = sums[:, 1 + axes :].view(-1, axes, axes) - means[:, :, None] * means[:, None, :]
        values, vectors = torch.linalg.eigh(raw)
        covariances = vectors * values.clamp_min(RESOLVED**2)[:, None, :] @ vectors.mT
        return weights[:, 0] / count, means, covariances

    shares, best, best_score = ones, None, -math.inf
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
