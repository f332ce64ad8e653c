"""Where the density lies along each axis, and how sharp it is. Lengths are in cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfpk.problem import Interval
from torchfpk.solver.boundary import Axis
from torchfpk.solver.integrators import TINY

_BULK = 1e-5  # the mass on each side that is outside the bulk
_TAIL = 1e-9  # the same for the window, which the score is fitted on


class Extent(NamedTuple):
    """The density along one axis."""

    bulk: Interval  # both are all of a periodic axis
    window: Interval
    width: float  # the standard deviation
    detail: float  # that of a Gaussian with the same Fisher information

    def has_left(self, old: "Extent") -> bool:
        """Whether splines that were laid out for `old` no longer suit."""
        moved = max(abs(now - then) for now, then in zip(self.bulk, old.bulk, strict=True))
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
    share, bulk, window = marginal / mass, axis.ends, axis.ends
    if axis.periodic:
        turn = 2 * np.pi / axis.points
        centre = np.angle(share @ np.exp(1j * turn * nodes)) / turn
    else:
        centre, last = share @ nodes, axis.points - 1.0
        places = np.searchsorted(share.cumsum(), [(tail, 1 - tail) for tail in (_BULK, _TAIL)])
        bulk, window = ((max(min(a, last) - 1, 0), min(b + 1, last)) for a, b in places.tolist())
    width = max(np.sqrt(share @ axis.offsets(centre) ** 2), 0.5)
    return Extent(bulk, window, width, min(max(np.sqrt(mass) / (2 * slope + 1e-300), 0.5), width))
