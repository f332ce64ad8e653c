"""Fractional Gaussian noise, whose covariance and weights have closed forms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from torchfpk.noise.base import Noise
from torchfpk.noise.embedding import TOLERANCE as _LAG_TOLERANCE
from torchfpk.noise.embedding import Embedding, half_circle, shortest_circle
from torchfpk.noise.kernel import Kernel
from torchfpk.noise.recursion import Recursion, factorise

TOLERANCE = 2e-5  # on the relative error of every weight
_SUM_TOLERANCE = 5e-4  # on that of their sums, which nearly cancel for H < 1/2
_ALIASED = 2.5e-3  # the share of an oscillator's variance that the step may add
_LONGEST_RECURSION = 2**14  # steps; they are factorised one by one


@dataclass(frozen=True)
class Fractional(Noise):
    """The autocovariance is H (2H - 1) u^(2H - 2). At H = 1/2 the noise is white.

    For H < 1/2 integrals against it are finite parts.
    """

    hurst: float

    @property
    def white(self) -> bool:
        return self.hurst == 0.5

    @property
    def rough(self) -> bool:
        return self.hurst < 0.5

    @property
    def resolution(self) -> float:
        """Steps fold 2 zeta(p) (omega dt / 2 pi)^p of B's spectrum onto omega, with p = 1 + 2H."""
        if not self.rough:
            return math.inf
        from scipy.special import zeta

        power = 1 + 2 * self.hurst
        return float(2 * math.pi * (_ALIASED / (2 * zeta(power))) ** (1 / power))

    @property
    def std(self) -> float:
        return math.inf

    def density(self, omega: np.ndarray) -> np.ndarray:
        level = math.gamma(2 * self.hurst + 1) * math.sin(math.pi * self.hurst) / math.pi
        return level * omega ** (1 - 2 * self.hurst)

    def embedding(self, steps: int, dt: float) -> Embedding:
        if self.white:
            return Embedding(steps, white=math.sqrt(dt))
        embedding = shortest_circle(steps, self.covariance(half_circle(steps), dt))
        assert embedding is not None  # this circle is semi-definite for every H
        return embedding

    def recursion(self, steps: int, dt: float) -> Recursion | None:
        """Rough noise has none: the sum of its covariances nearly cancels, and would be lost."""
        if self.hurst <= 0.5 or steps > _LONGEST_RECURSION:
            return None
        # The first steps of one recursion serve many clocks.
        unit = _fit_recursion(self.hurst, max(256, 2 ** (steps - 1).bit_length()))
        return replace(unit, gains=unit.gains[:steps] * dt**self.hurst) if unit else None

    def kernel(self, steps: int, dt: float) -> Kernel:
        return replace(fit_kernel(self.hurst, steps), unit=dt ** (2 * self.hurst - 1))

    def covariance(self, lags: int, dt: float) -> np.ndarray:
        hats, _ = exact_weights(self.hurst, np.arange(1.0, lags + 1))
        return np.r_[1.0, hats] * dt ** (2 * self.hurst)

    def deviation(self, times: np.ndarray) -> np.ndarray:
        return times**self.hurst

    def tangent_scale(self, start: float, stop: float) -> float:
        power = 2 * self.hurst
        if start == stop:
            return float(self.hurst * start ** (power - 1)) if start or power >= 1 else math.inf
        return float((stop**power - start**power) / (2 * (stop - start)))


def exact_weights(hurst: float, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel against the whole hat at each lag >= 1, and against its half towards lag 0.

    The second difference of k^2H is taken through expm1, since as written it loses k^2 ulps.
    """
    with np.errstate(divide="ignore"):
        ahead, behind = (np.expm1(2 * hurst * np.log1p(sign / lags)) for sign in (1, -1))
    scale = 0.5 * lags ** (2 * hurst)
    return scale * (ahead + behind), scale * (behind + 2 * hurst / lags)


@lru_cache(maxsize=32)
def fit_kernel(hurst: float, steps: int) -> Kernel:
    """The shortest sum that meets the tolerances at every lag up to `steps`."""
    reach = max(steps, 64)
    lags = _lags(reach)
    # The weights are proportional to H - 1/2 in the limit, and lose their digits on the way.
    safe = hurst if abs(hurst - 0.5) > 1e-6 else 0.5 + 1e-6
    targets = [
        weights.astype(float) * (hurst - 0.5) / (safe - 0.5)
        for weights in exact_weights(safe, lags.astype(np.longdouble))
    ]
    sums = ((lags + 1) ** (2 * hurst) - lags ** (2 * hurst)) / 2  # of `newest` and `inner`
    strictness = TOLERANCE / _SUM_TOLERANCE / sums
    for decay, basis in _bases(reach, range(6, 80)):
        designs = [basis / target[:, None] for target in targets]
        wanted = [np.ones(len(lags))] * 2
        if hurst < 0.5:
            summed = np.c_[lags, ((1 - basis * decay)[:, 1:] / (1 - decay[1:]))]
            designs[0] = np.r_[designs[0], summed * strictness[:, None]]
            wanted[0] = np.r_[wanted[0], (sums - 0.5) * strictness]
        fits, errors = zip(*map(_least_squares, designs, wanted), strict=True)
        if max(errors) < TOLERANCE:
            return Kernel(0.5, decay, *fits)
    raise ArithmeticError(f"No sum of exponentials fits the kernel for H={hurst}, {steps} steps.")


@lru_cache(maxsize=32)
def _fit_recursion(hurst: float, steps: int) -> Recursion | None:
    """At every lag it is as close as an embedding, and as close as a kernel's weight."""
    covariance, _ = exact_weights(hurst, _lags(steps))
    allowed = np.minimum(_LAG_TOLERANCE, TOLERANCE * covariance) / 2  # with room between the lags
    for decay, basis in _bases(steps, range(10, 32)):
        weights, error = _least_squares(basis / allowed[:, None], covariance / allowed)
        if error < 1:
            return factorise(decay, weights, steps)
    return None


def _lags(reach: int) -> np.ndarray:
    return np.unique(np.geomspace(1, reach, 400).round())


def _bases(reach: int, counts: range) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ever more modes' decays per step, and what is left of them at `_lags`, (lags, modes)."""
    for modes in counts:
        # Rounding first makes the recursion in float32 the very one that is fitted.
        rates = np.geomspace(0.3 / reach, 3.0, modes - 2)
        decay = np.r_[1.0, np.exp(-rates), 0.0].astype(np.float32).astype(float)
        yield decay, decay ** (_lags(reach)[:, None] - 1)


def _least_squares(design: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, float]:
    size = np.abs(design).max(0)
    fit = np.linalg.lstsq(design / size, wanted, rcond=None)[0] / size
    return fit, float(np.abs(design @ fit - wanted).max())
