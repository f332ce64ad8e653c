"""A smooth fit to the score, grad(log p). Lengths are in cells.

phi, a quintic spline, minimises

    integral of p * sum_i lam_i [ (d_i log p - d_i phi)^2 + |(reach . grad)^4 d_i phi|^2 ]

Since p d_i log p = d_i p, that is linear least squares with no logarithm in it. The second term
sets the local resolution: waves longer than about `reach` are followed, shorter ones are not, and
polynomials up to the fourth degree cost nothing. A slight penalty on third differences carries phi
on as a quadratic where there is no mass. A Gaussian is fitted exactly.
"""

from math import comb

import numpy as np
import torch
from torch import Tensor

from torchfpk.solver.regularization.splines import Axis, Splines, cholesky_solve

_DEGREE = 5
_COUNT = 14  # splines per axis
_REACH = 0.4  # reach^2 / lam: the fit drops waves that would grow faster than about 1 / this
_EXTRAPOLATION = 1e-6  # the weight of the third differences, relative to the whole mass


class ScoreFit:
    """The fit on one window of the grid."""

    def __init__(
        self, windows: list[tuple[float, float]], widths: list[float], like: Tensor
    ) -> None:
        self._widest = like.new_tensor(widths, dtype=torch.float64)[:, None, None] ** 2
        axes = [Axis(window, _COUNT, _DEGREE) for window in windows]
        self._splines = Splines(axes, [np.arange(float(n)) for n in like.shape], like)

        def roughness(axis: Axis, order: int) -> Tensor:
            differences = np.diff(np.eye(axis.count), order, axis=0)
            packed = (differences.T @ differences)[axis.first, axis.second]
            return like.new_tensor(packed, dtype=torch.float64)

        # The last term only fixes the constant, which the gradient does not see.
        terms = [(comb(3, n), n, 3 - n) for n in range(4)] + [(1e-6, 0, 0)]
        self._roughness = torch.stack(
            [w * torch.outer(roughness(axes[0], m), roughness(axes[1], n)) for w, m, n in terms]
        ).sum(0)

    def __call__(self, density: Tensor, strength: Tensor, flux: Tensor, lost: Tensor) -> Tensor:
        """grad(phi) from p >= 0, and from lam_i and lam_i d_i p, each (2, n1, n2).

        Tails that are lighter than the mass `lost` at the edges are extrapolated, not fitted.
        """
        splines = self._splines
        strength, flux = strength.double(), flux.double()
        weights, reach = strength * density, torch.minimum(_REACH * strength, self._widest)
        x, y = splines.axes
        whole = weights[0].sum() / x.gap**2 + weights[1].sum() / y.gap**2
        packed = self._roughness * (whole * (_EXTRAPOLATION + (2 * lost.abs()).clamp_max(1e-3)))
        packed += splines.overlaps(weights[0], (1, 0)) + splines.overlaps(weights[1], (0, 1))
        # `reach` holds the squares, in proportion to lam, which makes the sum a binomial one.
        term, ratio = weights[1] * reach[1].square().square(), reach[0] / reach[1]
        for n in range(_DEGREE + 1):
            packed.add_(splines.overlaps(term, (n, _DEGREE - n)), alpha=comb(_DEGREE, n))
            term *= ratio
        normal = splines.unpack(packed)
        normal.diagonal().mul_(1 + 1e-12)  # lam can span many decades; keep round-off from winning
        factor = torch.linalg.cholesky_ex(normal).L
        right = splines.project(flux[0], (1, 0)) + splines.project(flux[1], (0, 1))
        return splines.gradient(cholesky_solve(factor, right)).to(density.dtype)
