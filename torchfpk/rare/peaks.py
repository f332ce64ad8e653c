"""The highest value that a quantity takes within each step of a path."""

import math

import numpy as np
import torch
from torch import Tensor

from torchfpk.noise.base import Noise


def roughness(noise: Noise, dt: float) -> float:
    """The h with which the noise's integral B grows like dt^h: 1/2 if white, 1 if smooth."""
    once, twice = noise.deviation(np.array([dt, 2 * dt]))
    return min(max(math.log2(twice / once), 0.01), 1.0)


def bridge_variance(exponent: float) -> float:
    """The variance of the Brownian bridge that stands in for one step of B, over the step's own.

    The first factor matches the variance at the middle of the step, given its ends. The second is
    fitted so that the mean maximum of fractional Brownian motion does not depend on the step.
    Both are 1 for white noise.
    """
    return (4 ** (1 - exponent) - 1) * (0.7 + 0.3 * (2 * exponent) ** -1.75)


def smooth_peaks(values: Tensor) -> Tensor:
    """The top of a parabola in each step, (steps, paths), from values (steps + 1, paths).

    Its curvature is the lesser of those at the step's two ends, so a jump makes no overshoot.
    """
    slopes = values.diff(dim=0)
    bends = slopes[:-1] - slopes[1:]
    sag = torch.cat([bends[:1], torch.minimum(bends[:-1], bends[1:]), bends[-1:]])
    sag.clamp_min_(torch.finfo(values.dtype).tiny)
    rise = slopes.abs_().sub_(sag, alpha=0.5).clamp_max_(0).square_().div_(sag).nan_to_num_(0, 0)
    return torch.maximum(values[:-1], values[1:]).add_(rise, alpha=0.5)


def bridge_peaks(values: Tensor, variance: Tensor, generator: torch.Generator) -> Tensor:
    """A draw of the maximum of a Brownian bridge in each step, (steps, paths).

    `variance` is that of a free step from each point. The maximum exceeds m with the probability
    exp(-2 (m - a) (m - b) / variance), where a and b are the values at the step's ends.
    """
    gaps = values.diff(dim=0).abs_()
    luck = torch.empty_like(gaps).uniform_(generator=generator).neg_().log1p_()
    rise = luck.mul_(variance[:-1] + variance[1:]).neg_().addcmul_(gaps, gaps).sqrt_().sub_(gaps)
    return torch.maximum(values[:-1], values[1:]).add_(rise.nan_to_num_(0, 0), alpha=0.5)
