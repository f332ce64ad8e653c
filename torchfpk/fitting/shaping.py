"""The noises as linear systems that white noises drive: their innovations form."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_continuous_lyapunov

from torchfpk.fitting.kicks import ModeBank
from torchfpk.noise.modes import ModeSum


class Shaping(NamedTuple):
    """dz = fading z dt + gains dW, and the noises are sums z + direct dW/dt."""

    fading: np.ndarray  # (m, m)
    gains: np.ndarray  # (m, noises)
    sums: np.ndarray  # (noises, m)
    direct: np.ndarray  # (noises,)

    def covariance(self) -> np.ndarray:
        """That of z in the long run."""
        if not len(self.fading):
            return self.fading
        return solve_continuous_lyapunov(self.fading, -self.gains @ self.gains.T)


def shaping_of(bank: ModeBank) -> Shaping:
    """Its z is what the filter estimates: the modes, as the noise's whole past foretells them.

    A mode's gain is its weight over the spectrum's factor of minimum phase, at the mode's rate.
    Poisson's integral gives that factor from the logarithm of the spectrum.
    """
    fading, gains = np.diag(-bank.rates.real), np.zeros(bank.members.T.shape)
    for j in np.flatnonzero(bank.imaginary):
        fading[j - 1, j], fading[j, j - 1] = bank.rates[j].imag, -bank.rates[j].imag
    sums, white = bank.members & ~bank.imaginary, bank.white.clip(0)
    for k, own in enumerate(bank.members):
        if own.any():
            rates, logs = bank.rates[own], np.log(np.abs(bank.rates[own]))
            spacing = np.clip((rates.real / np.abs(rates)).min() / 4, 1e-4, 0.02)
            omega = np.exp(np.arange(logs.min() - 25, logs.max() + 25, spacing))
            density = ModeSum(white[k], bank.rates[sums[k]], bank.weights[sums[k]]).density(omega)
            levels = np.log(math.pi * np.abs(density) + 1e-300) * omega * spacing / math.pi
            factor = np.exp([levels @ (rate / (rate**2 + omega**2)) for rate in rates])
            gains[own, k] = (bank.weights[own] / factor).real
    return Shaping(fading, gains, sums.astype(float), np.sqrt(white))


def slowed(full: Shaping, rate: float) -> tuple[Shaping, np.ndarray]:
    """With one mode of this rate for all of a noise's faster ones, and the map to its modes.

    B(t) is a multiple of W(t), plus u(0) - u(t), where u is what the modes have yet to add to it.
    The new mode takes over the fast modes' u(0). Its gain keeps the variance of B right, at times
    beyond its own.
    """
    rates = -np.diagonal(full.fading)
    if not (rates > 2 * rate).any():
        return full, np.eye(len(rates))
    fast, covariance = rates > rate, full.covariance()
    pending = np.linalg.solve(-full.fading.T, full.sums.T).T  # u from z
    with_white = np.linalg.solve(-full.fading, full.gains)  # Cov(z, W)
    with_new = np.linalg.solve(rate * np.eye(len(rates)) - full.fading, full.gains)
    gains, direct = np.zeros(len(full.direct)), full.direct.copy()
    for k, own in enumerate(pending):
        quick, slow = own * fast, own * ~fast
        whole = full.direct[k] + own @ full.gains[:, k]
        constant = quick @ covariance @ (quick + 2 * slow) - 2 * whole * quick @ with_white[:, k]
        lean = whole - rate * slow @ with_new[:, k]
        if (square := lean**2 + rate * constant / 2) < 0:
            return full, np.eye(len(rates))
        share = 2 * (lean - math.copysign(math.sqrt(square), lean))
        gains[k] = rate * share
        direct[k] += quick @ full.gains[:, k] - share
    new = np.flatnonzero((pending * fast).any(1))
    merged = Shaping(
        block_diag(full.fading[np.ix_(~fast, ~fast)], -rate * np.eye(len(new))),
        np.r_[full.gains[~fast], np.diag(gains)[new]],
        np.c_[full.sums[:, ~fast], np.eye(len(gains))[:, new]],
        direct,
    )
    return merged, np.r_[np.eye(len(rates))[~fast], rate * (pending * fast)[new]]
