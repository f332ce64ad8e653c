"""How much diffusion the regularisation adds at each node: lam. Lengths are in cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled.pointwise import pointwise
from torchfpk.solver.boundary import Axis
from torchfpk.solver.regularization.extent import Extent
from torchfpk.solver.separable import along_every

_MARGIN = 1.8  # lam over the negative part of b
_EXACT_MARGIN = 1.15  # the same, if b has no sampling error
_PEAK_MARGINS = (1.5, 1.2)  # the aim and the least, at peaks of a sampled b that the blur misses
_REFILL = 2.5  # about how much the blur lowers such a peak
_BLUR = 0.05  # as a fraction of the window
_FLOOR = 0.02  # lam everywhere, over the mean trace of b
_DRIFT_FLOOR = 0.02  # and more, over the variance, if the drift is estimated: b may then be zero


class ArtificialDiffusion:
    """A smooth diagonal matrix above the negative part of b, for one extent of the density.

    Eigenvalues are taken in coordinates in which the density is equally wide along both axes.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        extents: Sequence[Extent],
        sampled: bool,
        estimated_drift: bool,
        like: Tensor,
    ) -> None:
        blurs = []
        for axis, extent in zip(axes, extents, strict=True):
            span = min(np.ptp(extent.bulk), 9 * extent.width)
            distance = axis.offsets(np.arange(axis.points)) / max(_BLUR * span, 1.5)
            blur = np.exp(-(distance**2) / 2) * (np.abs(distance) < 6)
            blurs.append(blur / blur.sum(1, keepdims=True))
        self._blur = along_every(blurs, like)
        self._margin = _MARGIN if sampled else _EXACT_MARGIN
        self._sampled = sampled
        first, last = extents[0].width, extents[-1].width
        self._aspect = float(first / last)
        metric = like.new_tensor([first / last, last / first])[:, None, None]
        self._metric = metric if len(axes) == 2 else metric[0]
        self._least = 1e-9 + estimated_drift * _DRIFT_FLOOR * first * last

    def __call__(self, positive: Tensor, diffusion: Tensor) -> Tensor:
        """lam (axes, *points) from p >= 0, and from b as the operator takes it."""
        axes = positive.ndim
        negative, squares, trace = _negative_part(diffusion, self._aspect).split([axes, axes, 1])
        # A blur of the square follows the peaks from above.
        envelope = self._blur(squares).sqrt_().mul_(self._margin)
        if self._sampled:
            # Where b + lam fell to nothing, mass would pile up in a ridge that no grid resolves.
            # The shortfall is made up smoothly, since a kink in lam excites the shortest waves.
            aim, least = _PEAK_MARGINS
            envelope.add_(self._blur((aim * negative - envelope).clamp_min_(0)), alpha=_REFILL)
            negative *= least
        envelope.clamp_min_(negative)
        floor = _FLOOR * torch.dot(trace.view(-1), positive.view(-1)) + self._least
        return envelope.add_(floor).mul_(self._metric)


@pointwise
def _negative_part(b: list[Any], aspect: Any) -> list[Any]:
    """The diagonal of a matrix that dominates the negative part of b, its squares, and |trace|."""
    trace, diagonal = b[0], [(-b[0]).clamp_min(0)]
    if len(b) > 1:
        first, mixed, second = b[0] / aspect, b[1].abs(), b[2] * aspect
        trace, skew = first + second, first - second
        gap = (skew * skew + mixed * mixed).sqrt()
        # The negative part is n e e^T, which diag(n |e_i| (|e_1| + |e_2|)) dominates.
        share = (gap - trace).clamp_min(0) / (gap * 4 + 1e-30)
        diagonal = [(gap + mixed - skew) * share, (gap + mixed + skew) * share]
    return [*diagonal, *(entry * entry + 1e-18 for entry in diagonal), trace.abs()]
