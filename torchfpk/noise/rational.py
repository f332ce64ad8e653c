"""The modes of a noise that is known by its spectrum, by vector fitting (Gustavsen and Semlyen).

The spectrum of `ModeSum` is rational in omega^2, with a pole at -rate^2 for each mode. The error is
relative, as a likelihood feels it. A rational spectrum, such as Kanai and Tajimi's, is exact.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchfpk.noise.coloured import Coloured
from torchfpk.noise.modes import ModeSum

TOLERANCE = 1e-3  # on the root mean square of the relative error
USABLE = 1e-2  # the same, where the most poles do not meet that
_POLES = (1, 2, 4, 6, 8, 12, 16, 24, 32)
_FLOORS = (1e-6, 1e-4, 1e-2)  # of the peak; below a floor the error is taken relative to it
_BEYOND = 30.0  # times the Nyquist frequency, up to which aliases are fitted
_FREQUENCIES = 200  # of each kind: even, logarithmic, and by the variance


@dataclass(frozen=True, eq=False)
class RationalFit:
    """A fit to one spectrum, from which those of its neighbours follow smoothly."""

    omega: np.ndarray
    nyquist: float
    floor: float
    poles: np.ndarray  # in omega^2: one of each conjugate pair, and then the real ones
    misfit: float = math.inf
    lift: float = 0.0  # white noise that keeps the fit positive, as a share of the peak

    def follow(self, noise: Coloured) -> tuple[ModeSum, float]:
        """The modes of a noise near the fitted one, and their misfit."""
        moved, modes = self.refined(noise, 2)
        white = modes.white + math.pi * self.lift * noise.density(self.omega).max()
        return replace(modes, white=white), moved.misfit

    def refined(self, noise: Coloured, passes: int) -> tuple["RationalFit", ModeSum]:
        """The fit after its poles have been moved so many times."""
        omega, poles, density = self.omega, self.poles, noise.density(self.omega)
        peak = density.max() or 1.0
        alias = np.interp(self.nyquist, omega, density) * (omega / self.nyquist) ** 2
        scale = density + self.floor * peak + alias * (omega > self.nyquist)
        shares = np.gradient(omega) / np.maximum(omega, self.nyquist)
        weight = np.sqrt(shares + 0.1 / len(omega)) / scale
        for _ in range(passes):
            basis = _fractions(omega, poles)
            design = np.c_[np.ones_like(omega), basis, -density[:, None] * basis]
            poles = _zeros(poles, _solved(design, density, weight)[1 + basis.shape[1] :])
        design = np.c_[np.ones_like(omega), _fractions(omega, poles)]
        found = _solved(design, density, weight)
        misfit = float(np.linalg.norm((design @ found - density) * weight))
        residues = found[1 : 1 + len(poles)].astype(complex)
        residues[poles.imag != 0] += 1j * found[1 + len(poles) :]
        rates = np.sqrt(-poles)
        modes = ModeSum(math.pi * found[0], rates, math.pi / 2 * residues / rates)
        return replace(self, poles=poles, misfit=misfit), modes


def fit_rational(noise: Coloured, shortest: float, interval: float, longest: float) -> RationalFit:
    """For a record with this usual interval, whose lags lie between two times."""
    nyquist, low, high = math.pi / interval, 0.3 / longest, _BEYOND * math.pi / shortest
    crowded = noise.spectrum.quantiles((np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES)
    spread = np.geomspace(low, high, _FREQUENCIES), np.linspace(low, nyquist, _FREQUENCIES)
    omega = np.unique(np.r_[*spread, crowded].clip(low, high))
    for floor in _FLOORS:
        tried = []
        for count in _POLES:
            places = noise.spectrum.quantiles(np.linspace(0, 1, count // 2 + 2)[1:-1] ** 0.5)
            poles = (
                places**2 * (1 + 0.3j) if count > 1 else -(crowded[[_FREQUENCIES // 2]] ** 2) + 0j
            )
            tried.append(RationalFit(omega, nyquist, floor, poles).refined(noise, 8)[0])
            if tried[-1].misfit <= TOLERANCE:
                break
        best = min(tried, key=lambda fit: fit.misfit)
        if best.misfit <= USABLE:
            break
    modes, misfit = best.follow(noise)
    dense = np.interp(np.arange(0, len(omega), 0.1), np.arange(len(omega)), omega)
    probes = np.r_[0, dense, np.abs(modes.rates.imag), high * np.geomspace(1, 1e6, 60)]
    deficit = -modes.density(probes).min() / (noise.density(omega).max() or 1.0)
    return replace(best, misfit=misfit, lift=max(0.0, 2 * deficit))


def _fractions(omega: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The real part of residue / (omega^2 - pole), as columns for each residue's two parts."""
    fractions = 1 / (omega[:, None] ** 2 - poles)
    return np.c_[fractions.real, -fractions.imag[:, poles.imag != 0]]


def _solved(design: np.ndarray, wanted: np.ndarray, weight: np.ndarray) -> np.ndarray:
    rows = design * weight[:, None]
    size = np.linalg.norm(rows, axis=0) + 1e-300
    return np.linalg.lstsq(rows / size, wanted * weight, rcond=1e-13)[0] / size


def _zeros(poles: np.ndarray, residues: np.ndarray) -> np.ndarray:
    """Those of 1 + `_fractions` @ residues. One at a real frequency is mirrored, to a decay."""
    turning = np.flatnonzero(poles.imag)
    second = len(poles) + np.arange(len(turning))
    matrix = np.diag(np.r_[poles.real, poles.real[turning]])
    matrix[turning, second], matrix[second, turning] = poles.imag[turning], -poles.imag[turning]
    matrix[: len(poles)] -= residues
    zeros = np.linalg.eigvals(matrix).astype(complex)
    real = -np.abs(zeros[zeros.imag == 0]).clip(1e-300)
    return np.r_[np.sort(zeros[zeros.imag > 0]), np.sort(real)]
