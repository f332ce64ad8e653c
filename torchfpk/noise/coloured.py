"""A noise of finite variance, known by its spectrum alone."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from torchfpk.noise.base import Noise
from torchfpk.noise.embedding import Embedding, Share, half_circle, shortest_circle, split_circle
from torchfpk.noise.exponentials import fit_exponentials
from torchfpk.noise.kernel import Kernel
from torchfpk.noise.spectrum import Spectrum, harmonics

_TIMES_PER_DECADE = 16
_FADE = 48.0  # omega * t, about which oscillations are faded out of the growth


class _Growth(NamedTuple):
    """The noise over all its time scales."""

    times: np.ndarray
    deviation: np.ndarray
    integral: np.ndarray  # of the autocovariance, up to where that first turns negative
    first_zero: float  # when it does, or infinity


@dataclass(frozen=True, eq=False)
class Coloured(Noise):
    """The autocovariance K(u) is the integral of spectrum(omega) cos(omega u)."""

    spectrum: Spectrum

    @property
    def rate(self) -> float:
        """The increments are exact and `tangent_scale` follows a decay, so only ringing counts."""
        return 1 / self._growth.first_zero

    @property
    def std(self) -> float:
        return math.sqrt(self.spectrum.variance)

    def density(self, omega: np.ndarray) -> np.ndarray:
        return self.spectrum(omega)

    def embedding(self, steps: int, dt: float) -> Embedding:
        return _embedding(self, steps, dt)

    def kernel(self, steps: int, dt: float) -> Kernel:
        return _kernel(self, max(steps, 64), dt)

    def covariance(self, lags: int, dt: float, share: Share | None = None) -> np.ndarray:
        angles, masses = self.spectrum.folded(lags, dt)
        masses = 2 * dt * dt * masses.real
        if share:
            masses *= share(np.abs((angles + math.pi) % (2 * math.pi) - math.pi))
        return harmonics(angles, masses, lags)

    def deviation(self, times: np.ndarray) -> np.ndarray:
        known, logs = np.log(self._growth.times), np.log(self._growth.deviation)
        slope = (logs[-1] - logs[-2]) / (known[-1] - known[-2])
        wanted = np.log(times)
        beyond = np.minimum(wanted - known[0], 0) + slope * np.maximum(wanted - known[-1], 0)
        return np.exp(np.interp(wanted, known, logs) + beyond)

    def tangent_scale(self, start: float, stop: float) -> float:
        if stop - start <= 1e-7 * stop:
            return float(self._scale[0](stop))
        before, after = self._scale[1]([start, stop])
        return float((after - before) / (stop - start))

    @cached_property
    def _scale(self) -> tuple[Any, Any]:
        """The tangent's scale, which stays at its first maximum, and its antiderivative."""
        from scipy.interpolate import PchipInterpolator

        integral = self._growth.integral
        times = self._growth.times[: len(integral)]
        scale = PchipInterpolator(np.r_[0, times, 2 * times[-1]], np.r_[0, integral, integral[-1]])
        return scale, scale.antiderivative()

    @cached_property
    def _growth(self) -> _Growth:
        from scipy.special import erfc

        spectrum = self.spectrum
        omega, masses = spectrum.lines
        low, high = spectrum.quantiles([1e-4, 1 - 1e-4])
        count = math.ceil(_TIMES_PER_DECADE * math.log10(1e4 * high / low))
        times = np.geomspace(1e-2 / high, 1e2 / low, count)
        slowness = np.r_[(masses / omega**2)[::-1].cumsum()[::-1], 0]
        found = np.empty((3, count))
        for index, time in enumerate(times):
            top = spectrum.edges[np.searchsorted(spectrum.edges[:-1], 2 * _FADE / time)]
            nodes, parts = spectrum.quadrature(high=2 * _FADE / time, spacing=3 / time)
            phase, rest = nodes * time, spectrum.quadrature(2 * _FADE / time, top)
            fade = np.where(phase < 1, 1, erfc(4 * (phase / _FADE - 1)) / 2)
            variance = parts @ ((1 - fade + 2 * fade * np.sin(phase / 2) ** 2) / nodes**2)
            variance += rest[1] @ rest[0] ** -2 + slowness[np.searchsorted(omega, top)]
            parts *= fade
            found[:, index] = parts @ np.cos(phase), parts @ (np.sin(phase) / nodes), 2 * variance
        covariance, integral, variance = found
        negative = np.flatnonzero(covariance < -1e-4 * spectrum.variance)
        first_zero = math.inf
        if len(negative):
            pair = [negative[0], negative[0] - 1]
            first_zero = float(np.interp(0, covariance[pair], times[pair]))
        deviation = np.sqrt(np.maximum.accumulate(variance))
        integral = np.maximum.accumulate(integral[times <= first_zero])
        return _Growth(times, deviation, integral, first_zero)


@lru_cache(maxsize=16)
def _embedding(noise: Coloured, steps: int, dt: float) -> Embedding:
    shortest = shortest_circle(steps, noise.covariance(half_circle(steps), dt))
    return shortest or split_circle(steps, lambda lags, share: noise.covariance(lags, dt, share))


@lru_cache(maxsize=32)
def _kernel(noise: Coloured, steps: int, dt: float) -> Kernel:
    angles, masses = noise.spectrum.folded(steps, dt)
    hats, halves = (dt * harmonics(angles, part, steps) for part in (2 * masses.real, masses))
    top = min(noise.spectrum.quantiles(1 - 1e-7) * dt, math.pi)
    return fit_exponentials(hats, halves, float(top))
