"""What a rough noise does between two times at which its integral B is known."""

import math

import numpy as np

from torchfpk.noise.base import Noise

_REACH = 4.0  # a Brownian bridge goes this many of its middle's deviations once in 3000 times


def roughness(noise: Noise, dt: float) -> float:
    """The h with which the noise's integral B grows like dt^h: 1/2 if white, 1 if smooth."""
    once, twice = noise.deviation(np.array([dt, 2 * dt]))
    return min(max(math.log2(twice / once), 0.01), 1.0)


def is_self_similar(noise: Noise, dt: float) -> bool:
    """Whether it is as rough on every scale below `dt`. One with a short memory turns smooth."""
    return abs(roughness(noise, dt) - roughness(noise, dt / 4096)) < 0.02


def middle_variance(noise: Noise, lengths: np.ndarray) -> np.ndarray:
    """That of B at the middle of an interval, given its ends."""
    half, whole = (noise.deviation(np.maximum(each, 1e-300)) for each in (lengths / 2, lengths))
    return (half**2 - whole**2 / 4).clip(0)


def reach(noise: Noise, dt: float) -> float:
    """How far B can stray from its chord, in deviations of its middle."""
    return _REACH * max(2 * roughness(noise, dt), 1e-2) ** -0.5 if noise.rough else _REACH


def brownian_factor(noise: Noise, dt: float) -> float:
    """The variance of a Brownian step that peaks as a self-similar one, over `middle_variance`.

    It is 4 for white noise. The rest is fitted so that the mean maximum of fractional Brownian
    motion does not depend on the step.
    """
    return 4 * (0.7 + 0.3 * (2 * roughness(noise, dt)) ** -1.75)


def bridge_rise(gaps: np.ndarray, variance: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A draw of how far a Brownian bridge rises above the higher of its ends, `gaps` apart.

    Its maximum exceeds m with the probability exp(-2 (m - a) (m - b) / variance).
    """
    return (np.sqrt(gaps**2 + 2 * variance * random.standard_exponential(len(gaps))) - gaps) / 2
