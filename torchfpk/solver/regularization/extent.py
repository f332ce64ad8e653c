"""Where the density lies along each axis, and how sharp it is. Lengths are in cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfpk.solver.boundary import Axis
from torchfpk.solver.integrators import TINY

_WINDOW_TAIL = 1e-9  # the mass on each side that the splines need not cover


class Extent(NamedTuple):
    """The density along one axis."""

    low: float  # the window that holds the mass; all of a periodic axis
    high: float
    width: float  # the standard deviation
    detail: float  # that of a Gaussian with the same Fisher information

    @property
    def window(self) -> tuple[float, float]:
        return self.low, self.high

    def has_left(self, old: "Extent") -> bool:
        """Whether splines that were laid out for `old` no longer suit."""
        moved = max(abs(self.low - old.low), abs(self.high - old.high))
        changes = (self.width / old.width, self.detail / old.detail)
        return moved > 0.8 * old.width or any(abs(change - 1) > 0.2 for change in changes)


def measure(positive: Tensor, axes: Sequence[Axis]) -> list[Extent]:
    """The extent along each axis, of a density that is nowhere negative."""
    root = (positive + TINY).sqrt_()
    sums = [positive.sum(1), positive.sum(0)] if len(axes) == 2 else [positive]
    sums += [root.diff(dim=i).square_().sum().sqrt_()[None] for i in range(len(axes))]
    found = torch.cat(sums).cpu().numpy().astype(float)
    *marginals, slopes = np.split(found, np.cumsum([axis.points for axis in axes]))
    return [_extent(*each) for each in zip(axes, marginals, slopes, strict=True)]


def _extent(axis: Axis, marginal: np.ndarray, slope: float) -> Extent:
    mass, nodes = marginal.sum() + 1e-300, np.arange(axis.points)
    share, (low, high) = marginal / mass, axis.ends
    if axis.periodic:
        turn = 2 * np.pi / axis.points
        centre = np.angle(share @ np.exp(1j * turn * nodes)) / turn
    else:
        centre = share @ nodes
        below, above = np.searchsorted(share.cumsum(), (_WINDOW_TAIL, 1 - _WINDOW_TAIL))
        low, high = max(low, min(below, high) - 1.0), min(high, above + 1.0)
    width = max(np.sqrt(share @ axis.offsets(centre) ** 2), 0.5)
    return Extent(low, high, width, min(max(np.sqrt(mass) / (2 * slope + 1e-300), 0.5), width))
