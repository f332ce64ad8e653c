"""How much diffusion the regularisation adds at each node: lam. Lengths are in cells."""

import math

import torch
from torch import Tensor

_MARGIN = 1.8  # lam over the negative part of b
_EXACT_MARGIN = 1.15  # the same, if b has no sampling error
_PEAK_MARGINS = (1.5, 1.2)  # the aim and the least, at peaks of a sampled b that the blur misses
_REFILL = 2.5  # about how much the blur lowers such a peak
_BLUR = 0.05  # as a fraction of the window
_FLOOR = 0.02  # lam everywhere, over the mean trace of b
_RINGING_GAIN = 50.0  # how far the floor rises when the density rings
_RINGING = 3e-5  # the negative mass at which it has risen fully
_PRESENT = 1e-4  # it rises only where the density is above this part of its peak
_DRIFT_FLOOR = 0.02  # and more, over the variance, if the drift is estimated: b may then be zero


class ArtificialDiffusion:
    """A smooth diagonal matrix above the negative part of b, for one extent of the density.

    Eigenvalues are taken in coordinates in which the density is equally wide along both axes.
    """

    def __init__(
        self,
        windows: list[tuple[float, float]],
        widths: list[float],
        sampled: bool,
        estimated_drift: bool,
        like: Tensor,
    ) -> None:
        blurs = []
        for points, (low, high) in zip(like.shape, windows, strict=True):
            nodes = torch.arange(points, dtype=like.dtype, device=like.device)
            distance = (nodes[:, None] - nodes) / max(_BLUR * (high - low), 1.5)
            blur = torch.exp(-distance.square().clamp_max(36) / 2) * (distance.abs() < 6)
            blurs.append(blur / blur.sum(1, keepdim=True))
        self._blur_x, self._blur_y = blurs[0], blurs[1].T.contiguous()
        self._margin = _MARGIN if sampled else _EXACT_MARGIN
        self._peak_margins = _PEAK_MARGINS if sampled else (1.0, 1.0)
        aspect = widths[0] / widths[1]
        self._metric = like.new_tensor([aspect, 1, 1 / aspect])[:, None, None]
        self._least = 1e-9 + estimated_drift * _DRIFT_FLOOR * math.prod(widths)

    def __call__(self, positive: Tensor, diffusion: Tensor, ringing: Tensor) -> Tensor:
        """lam (2, n1, n2) from p >= 0, (b_11, b_12 + b_21, b_22) and the recent negative mass."""
        first, mixed, second = diffusion / self._metric
        trace, skew, mixed = first + second, first - second, mixed.abs()
        gap = (skew * skew).addcmul_(mixed, mixed).sqrt_()
        # The negative part is n e e^T, which diag(n |e_i| (|e_1| + |e_2|)) dominates.
        share = (gap - trace).clamp_min_(0).div_(4 * gap + 1e-30)
        negative = torch.stack([gap - skew, gap + skew]).add_(mixed).mul_(share)
        # A blur of the square follows the peaks from above.
        squares = negative.square().add_(1e-18)
        envelope = self._blur(squares).sqrt_().mul_(self._margin)
        # Where b + lam fell to nothing, mass would pile up in a ridge that no grid resolves. The
        # shortfall is made up smoothly, since a kink in lam excites the shortest waves.
        aim, least = self._peak_margins
        envelope.add_(self._blur((aim * negative - envelope).clamp_min_(0)), alpha=_REFILL)
        envelope = torch.maximum(envelope, negative.mul_(least))
        floor = _FLOOR * (trace.abs_() * positive).sum() + self._least
        present = self._blur(positive / (positive + _PRESENT * positive.max()))
        raised = _RINGING_GAIN * floor * (ringing / _RINGING).clamp_max(1).square()
        return envelope.addcmul_(present, raised).add_(floor).mul_(self._metric[::2])

    def _blur(self, fields: Tensor) -> Tensor:
        return self._blur_x @ fields @ self._blur_y
