"""The score, grad(log p), from Stein's identity for the linearised system.

Under strong memory the regularisation dominates the equation, and a score that is fitted to the
density itself hands the density's own errors back to it. The linearised system Z, driven by the
same noise (paths/linearization.py), gives an independent one. With m = E[Z | y] and
M = E[overlap | y],

    m_a + d_j M_ja + M_ja s_j = 0

Z is nearly a function of y if the system is not too far from linear, so few paths fix m. This score
and the fitted one are weighed by their variances, which leaves the fitted one where paths are
scarce, or have lost touch with Z.
"""

import numpy as np
import torch
from torch import Tensor

from torchfpk.estimators.closure import Closure
from torchfpk.grid import Grid
from torchfpk.runtime import distributed
from torchfpk.sampling.linearization import LinearizedRecord
from torchfpk.sampling.statistics import PathStatistics

_STRONG = 0.1  # backward diffusion over variance, per time scale, that calls for this score
_TIMES = 16  # at which that is measured

# Lengths are in standard deviations of the paths.
_BUMPS = 8  # Gaussians per axis in the regression, beside a constant and a slope
_GAP = 0.9  # between them
_WIDTH = 1.1
_RIDGE = 0.3
_BIAS = 20.0  # its square, in variances of one path, if the pair explains none of Z
_OWN_PRECISION = 10.0  # 1 / the variance of the fitted score

_SIDE = _BUMPS + 2
_SIZE = _SIDE**2


def needs_stein_score(
    closure: Closure, grid: Grid, stats: PathStatistics, means: Tensor, rate: float
) -> bool:
    """Whether b, from the targets' `means` (records, targets), diffuses strongly backwards.

    It must do so for a quarter of the run: at any one time a single path can make it. The identity
    is used in the plane only, and needs every path.
    """
    if not closure.noises or len(grid.points) == 1 or grid.periodic or stats.escaped.any():
        return False
    pair, rates = list(closure.pair), []
    for record in np.linspace(0, len(stats.times) - 1, _TIMES + 1)[1:].astype(int):
        time, mean, std = stats.times[record], stats.mean[record, pair], stats.std[record, pair]
        i, j = (np.abs(x - m).argmin() for x, m in zip(grid.axes, mean, strict=True))
        b = closure.coefficients(time, time, means[record, :, None, None])[1]
        here = b[:, :, i, j].cpu().numpy()
        here = (here + here.T) / 2 / np.outer(std, std) if std.all() else 0 * here
        rates.append(-np.linalg.eigvalsh(here)[0])
    return bool(np.quantile(rates, 0.75) > _STRONG * rate)


class SteinScore:
    """A regression of Z and the overlap on the pair, at each record."""

    def __init__(
        self, pair: tuple[int, ...], grid: Grid, stats: PathStatistics, device: torch.device
    ) -> None:
        self._pair, self._samples = list(pair), stats.samples
        size = (len(stats.times), _SIZE + 6, _SIZE + 6)
        self._sums = torch.zeros(size, dtype=torch.float64, device=device)
        std = stats.std[:, self._pair]
        ridge = np.full((_SIDE, _SIDE), _RIDGE)
        ridge[0, :2] = ridge[:2, 0] = 1e-9  # a linear system is fitted exactly
        self._mean, self._std, self._spacing, self._ridge, self._centres, *self._axes = (
            self._sums.new_tensor(array)
            for array in (
                stats.mean[:, self._pair],
                np.where(std > 0, std, grid.spacing),
                grid.spacing,
                np.diag(ridge.ravel()),
                _GAP * (np.arange(_BUMPS)[:, None] - (_BUMPS - 1) / 2),
                *grid.axes,
            )
        )

    def add(self, record: LinearizedRecord) -> None:
        index, (first, second) = record.index, self._pair
        x, y = (self._basis(index, i, record.states[j])[0] for i, j in enumerate(self._pair))
        linear, *overlap = (
            torch.stack([rows[first], rows[second]]) / self._std[index, :, None]
            for rows in (record.linear, record.overlap[first], record.overlap[second])
        )
        overlap = [rows / std for rows, std in zip(overlap, self._std[index], strict=True)]
        table = torch.cat([(x[:, None] * y).flatten(0, 1), linear, *overlap])
        self._sums[index].addmm_(table, table.T)

    def combine_ranks(self) -> None:
        distributed.total(self._sums)

    def __call__(self, record: int) -> Tensor:
        """C (3, 2, n1, n2), in cells: to the fitted score s add C[0] s_1 + C[1] s_2 + C[2]."""
        sums = self._sums[record]
        normal, right = sums[:_SIZE, :_SIZE], sums[:_SIZE, _SIZE:]
        inverse = torch.linalg.inv_ex(normal + self._ridge).inverse
        fit = inverse @ right
        scatter = (sums[_SIZE:, _SIZE:] - right.T @ fit) / self._samples
        noise = scatter[:2, :2] + scatter[2:4, 2:4] + scatter[4:, 4:]
        variance = sums.diagonal()[_SIZE : _SIZE + 2] / self._samples
        noise.diagonal().add_(1e-6 * variance)
        # As the paths lose touch with Z, M grows structure that the regression cannot follow.
        bias = _BIAS * (scatter.diagonal()[:2] / variance).mean() ** 3

        (x, dx), (y, dy) = (self._basis(record, i, nodes) for i, nodes in enumerate(self._axes))
        fit = fit.T.reshape(3, 2, _SIDE, _SIDE)
        offset = x.T @ fit[0] @ y + dx.T @ fit[1] @ y + x.T @ fit[2] @ dy
        # The three terms of the identity, then the same times M / noise: the normal equations.
        terms = torch.cat([x.T @ fit[1:] @ y, offset[None]])
        weighted = torch.einsum("jaxy,ab->jbxy", terms[:2], torch.linalg.inv_ex(noise).inverse)
        pairs = inverse.view((_SIDE,) * 4).transpose(1, 2).reshape(_SIZE, _SIZE)
        xx, yy = ((b[:, None] * b).flatten(0, 1) for b in (x, y))
        leverage = xx.T @ pairs @ yy
        terms = (terms[:, None] * weighted).sum(2) / (leverage + bias)

        p, q, r = terms[0, 0] + _OWN_PRECISION, terms[0, 1], terms[1, 1] + _OWN_PRECISION
        change = torch.stack([q * terms[:, 1] - r * terms[:, 0], q * terms[:, 0] - p * terms[:, 1]])
        # The regression fades out where it is less certain than a single path.
        change /= (p * r - q * q) * (1 + leverage.square().square())
        cell = self._spacing / self._std[record]
        units = cell / torch.cat([cell, torch.ones_like(cell[:1])])[:, None]
        # A Z that is still zero, or has overflowed, says nothing.
        return (change.transpose(0, 1) * units[:, :, None, None]).nan_to_num(0, 0, 0)

    def _basis(self, record: int, axis: int, values: Tensor) -> tuple[Tensor, Tensor]:
        """The functions along one axis and their slopes, each (side, values)."""
        place = (values.double() - self._mean[record, axis]) / self._std[record, axis]
        distance = (place - self._centres) / _WIDTH
        bumps = torch.exp(-distance.square().clamp_max(100) / 2)
        one = torch.ones_like(place)
        return (
            torch.cat([torch.stack([one, place]), bumps]),
            torch.cat([torch.stack([0 * one, one]), -distance * bumps / _WIDTH]),
        )
