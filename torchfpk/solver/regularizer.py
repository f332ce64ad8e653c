"""The term that makes the equation parabolic, and vanishes on a smooth solution.

    + sum_i d_i( lam_i (d_i p - s_i p) ),      s = a smooth fit to grad(log p)

Structure that the splines of s can follow evolves by the unchanged equation. Anything finer feels
the diffusion b + lam, which is positive. The term is folded into the coefficients,

    b_ii += lam_i,      a_i += lam_i s_i + d_i lam_i,

so both solvers share one right-hand side. Lengths are in cells. Every scale comes from the density
itself, so nothing depends on units, on the box, or on the grid once it resolves the density.
"""

import math
import os

import torch
from torch import Tensor

from torchfpk.solver.score import ScoreFit
from torchfpk.solver.stencil import matrix

E = lambda k, v: float(os.environ.get(k, v))
_MARGIN = E("MARGIN", 1.2)  # lam over the size of b's negative eigenvalue
_FLOOR = E("FLOOR", 0.02)  # lam everywhere, over the mean trace of b
_DRIFT_FLOOR = E("DFLOOR", 0.02)  # the same, over rate * width^2, where the drift is estimated
_KNOT_GAP = E("GAP", 1.0)  # in widths of the density
_SPLINES = (6, int(E("MAXS", 20)))
_BLUR = E("BLUR", 0.5)
_WINDOW_TAIL = E("WTAIL", 1e-5)  # the mass on each side that the knots need not cover


class Regularizer:
    """Keeps the splines, and the last fit, between intervals."""

    def __init__(self, like: Tensor, order: int, drift_rate: float) -> None:
        """`drift_rate` is the system's rate if the drift is estimated, and 0 if it is exact."""
        self._drift_rate = drift_rate
        self._along_x = like.new_tensor(matrix(1, order, like.shape[0]))
        self._along_y = like.new_tensor(matrix(1, order, like.shape[1]).T.copy())
        self._nodes = [torch.arange(n, dtype=like.dtype, device=like.device) for n in like.shape]
        self._shape: list[float] = []
        self._last: tuple[float, Tensor] | None = None

    def measure(self, density: Tensor) -> Tensor:
        """Per axis, the window that holds the mass and the width of the density's features.

        The width is the Fisher information to the power -1/2: for a Gaussian, the conditional
        standard deviation. Pass the answer, as a list, to `adapt`.
        """
        root = density.clamp_min(0).sqrt()
        mass = root.square().sum()
        found = []
        for axis in (0, 1):
            below = density.sum(1 - axis).cumsum(0)
            found += [
                (below < _WINDOW_TAIL * below[-1]).sum() - 1,
                (below < (1 - _WINDOW_TAIL) * below[-1]).sum() + 1,
                (mass / root.diff(dim=axis).square().sum()).sqrt() / 2,
            ]
        return torch.stack(found)

    def adapt(self, measured: list[float], like: Tensor) -> None:
        """Lay the splines out anew if the density has moved or changed its width."""
        if self._shape and all(
            abs(measured[k] - self._shape[k]) < (0.15 if k % 3 == 2 else 1.0) * measured[k // 3 * 3 + 2]
            for k in range(6)
        ):
            return
        self._shape, layout, blurs = measured, [], []
        self._widths = (measured[2], measured[5])
        for nodes, (low, high, width) in zip(self._nodes, (measured[:3], measured[3:]), strict=True):
            low, high = max(low, 0), min(high, len(nodes) - 1)
            count = round((high - low) / max(_KNOT_GAP * width, 2.5)) + 3
            layout.append((low, high, min(max(count, _SPLINES[0]), _SPLINES[1])))
            spread = max(_BLUR * width, 1.5)
            distance = (nodes[:, None] - nodes) / spread
            blur = torch.exp(-distance.square() / 2) * (distance.abs() < 6)
            blurs.append(blur / blur.sum(1, keepdim=True))
        self._blur_x, self._blur_y = blurs[0], blurs[1].T.contiguous()
        self._fit = ScoreFit(like, layout)
        aspect = self._widths[0] / self._widths[1]
        self._metric = like.new_tensor([aspect, 1 / aspect])[:, None, None]
        if os.environ.get("V"): print(layout, self._widths)

    def apply(self, density: Tensor, drift: Tensor, diffusion: Tensor, now: float, ahead: float) -> None:
        """Add the term, in place, to a (2, n1, n2) and (b_11, b_12 + b_21, b_22).

        The score is extrapolated from `now` by `ahead`, to the middle of the coming interval.
        """
        positive = density.clamp_min(0)
        strength = self._strength(positive, diffusion) * self._metric
        slope = torch.stack([torch.gradient(strength[i], dim=i)[0] for i in (0, 1)])
        carried = strength * density
        flux = torch.stack([self._along_x @ carried[0], carried[1] @ self._along_y])
        score = self._fit(strength * positive, flux.addcmul_(slope, density, value=-1))
        coming = score
        if self._last is not None:
            then, earlier = self._last
            coming = torch.lerp(score, earlier, -min(ahead / (now - then), 2.0))
        self._last = (now, score)
        drift.add_(slope).addcmul_(strength, coming)
        diffusion[::2] += strength

    def _strength(self, positive: Tensor, diffusion: Tensor) -> Tensor:
        """A smooth field above the size of b's negative eigenvalue, with lengths in widths."""
        first, second = diffusion[::2] / self._metric
        negative = (torch.hypot(first - second, diffusion[1]) - first - second).clamp_min_(0) / 2
        typical = ((first + second).abs() * positive).sum() / positive.sum()
        floor = _FLOOR * typical + _DRIFT_FLOOR * self._drift_rate * math.prod(self._widths)
        # A blur of the fourth power follows the peaks from above.
        scale = negative.max() + floor + torch.finfo(floor.dtype).tiny
        peaks = (negative / scale).clamp_min_(1e-4).square_().square_()
        envelope = (self._blur_x @ peaks @ self._blur_y).sqrt_().sqrt_() * (_MARGIN * scale)
        return torch.maximum(envelope, negative) + floor
