"""A smooth fit to the score, grad(log p). Lengths are in cells.

phi, a quintic spline, minimises

    integral of p * sum_i lam_i [ (d_i log p - d_i phi)^2 + |(reach . grad)^4 d_i phi|^2 ]

Since p d_i log p = d_i p, that is linear least squares with no logarithm in it. The second term
sets the local resolution: waves longer than about `reach` are followed, shorter ones are not, and
polynomials up to the fourth degree cost nothing. A slight penalty on third differences carries phi
on as a quadratic where there is no mass. A Gaussian is fitted exactly.
"""

from collections.abc import Sequence
from functools import reduce
from math import comb
from operator import getitem
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled.pointwise import pointwise
from torchfpk.solver.boundary import Axis
from torchfpk.solver.regularization.extent import Extent
from torchfpk.solver.regularization.splines import Basis, Orders, Splines, gradient_orders, on_host

_DEGREE = 5
_PIECES = (9, 30)  # the fewest and the most per axis; the knots are about one `detail` apart
_REACH = 0.4  # reach^2 / lam: the fit drops waves that would grow faster than about 1 / this
_FINER = 0.15  # both lengths shrink like the paths to this power, as the errors in b do
_EXTRAPOLATION = (1e-10, 1e-3)  # limits on the weight of the third differences, over the mass


def _orders(total: int, axes: int) -> Orders:
    """Every derivative of a total order."""
    return ((total,),) if axes == 1 else tuple((n, total - n) for n in range(total + 1))


@pointwise
def _weights(strength: list[Any], density: list[Any], per_strength: Any, *widest: Any) -> list[Any]:
    """Those of the slopes, and then of the highest derivatives."""
    slopes = [lam * density[0] for lam in strength]
    # `reach` holds the squares, in proportion to lam, which makes the sum a binomial one.
    reach = [(lam * per_strength).clamp_max(w) for lam, w in zip(strength, widest, strict=True)]
    ratio, square = reach[0] / reach[-1], reach[-1] * reach[-1]
    highest = [slopes[-1] * (square * square)]
    for n in range(1, len(_orders(_DEGREE, len(strength)))):
        highest.append(highest[-1] * ratio * ((_DEGREE + 1 - n) / n))
    return slopes + highest


class ScoreFit:
    """The fit on one window of the grid."""

    def __init__(
        self, axes: Sequence[Axis], extents: Sequence[Extent], paths: float, like: Tensor
    ) -> None:
        """`paths` is in units of 2000."""
        finer, bases = paths**_FINER, []
        for axis, extent in zip(axes, extents, strict=True):
            pieces = np.clip(finer * np.ptp(extent.window) / extent.detail, *_PIECES)
            bases.append(Basis(extent.window, round(pieces), _DEGREE, axis.periodic))
        self._reach = _REACH / finer**2
        self._splines = Splines(bases, [np.arange(float(axis.points)) for axis in axes], like)
        self._slopes, self._highest = gradient_orders(len(axes)), _orders(_DEGREE, len(axes))
        # The last term only fixes the constant, which the gradient does not see.
        terms = [(comb(3, o[0]), o) for o in _orders(3, len(axes))] + [(1e-6, (0,) * len(axes))]
        along = [[basis.pattern.roughness(order) for order in range(4)] for basis in bases]
        roughness = sum(w * reduce(np.outer, map(getitem, along, o)) for w, o in terms)
        self._roughness, self._per_gap = (
            like.new_tensor(values, dtype=torch.float64)
            for values in (roughness, [b.gap**-2 for b in bases])
        )
        self._widest = [float(extent.width**2) for extent in extents]

    def __call__(self, density: Tensor, strength: Tensor, flux: Tensor, unsound: Tensor) -> Tensor:
        """grad(phi) from p >= 0, and from lam_i and lam_i d_i p, each (axes, *points).

        Tails lighter than `unsound`, the mass that is lost or negative, are extrapolated.
        """
        splines, axes = self._splines, len(strength)
        weights = _weights(strength.double(), density.double()[None], self._reach, *self._widest)
        whole = weights[:axes].flatten(1).sum(1) @ self._per_gap
        packed = splines.overlaps(weights, self._slopes + self._highest)
        packed.addcmul_(self._roughness, whole * (2 * unsound).clamp(*_EXTRAPOLATION))
        matrix, right = on_host(packed, splines.project(flux.double(), self._slopes))
        return splines.gradient(splines.solve(matrix, right)).to(density.dtype)
