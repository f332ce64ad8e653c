"""The L1 distance between a density and the law of some paths, free of the paths' own noise.

A histogram of 100,000 paths is about 0.06 from its own law, which is more than most errors that
are to be measured. But the two differ in kind. Over the root of the density, the noise is white
and of known size, while an error is smooth. So the residual is taken as white noise plus a Gaussian
field of unknown size and smoothness, and the answer is the posterior mean of the field's L1 norm.
That counts the part of the field which the paths resolve, and the part which they only detect.
"""

import numpy as np
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter
from scipy.special import erf

_SHELLS = 48  # of equal wavenumber, in which the spectrum is pooled
_SIZES = np.geomspace(1e-2, 1e8, 81)  # of the field's spectrum at its top, over the noise's
_CORNERS = np.geomspace(0.7, 12, 9)  # of that spectrum, in radians per standard deviation
_DECAY = 3  # beyond the corner the spectrum falls like wavenumber^(-2 _DECAY)
_MANY = 10.0
_FEW = 0.5  # paths in a cell, below which it counts for less


def l1_distance(found: np.ndarray, counts: np.ndarray, samples: int) -> float:
    """From the probability in each cell, and the number of the paths that are there."""
    observed = counts / samples
    # Negative mass is plainly error, and so is mass that many paths should have met and none did.
    absent = (counts == 0) & (found * samples > _MANY)
    plain = np.where(absent | (found < 0), found, 0)
    found, total = found - plain, np.abs(plain).sum()
    level = np.maximum(gaussian_filter((found + observed) / 2, 0.7), found)
    if not level.any():
        return float(total)
    unit = np.sqrt((level + _FEW / samples) / samples)
    noise = observed / samples / unit**2  # its variance in each cell, in these units
    support = level / (level + _FEW / samples)
    spectrum = dctn((observed - found) / unit, norm="ortho")

    wavenumber = _wavenumbers(level)
    shell = (np.log1p(wavenumber) * (_SHELLS / np.log1p(wavenumber.max()))).astype(int).ravel()
    members = np.bincount(shell)
    power, middle = (np.bincount(shell, w.ravel())[members > 0] for w in (spectrum**2, wavenumber))
    members = members[members > 0]
    floor = max(noise.mean(), 1e-3 * support.mean())
    # Only the part of the box that holds paths brings information.
    freedom = members * support.sum() ** 2 / (support**2).sum() / support.size
    signal = _SIZES[:, None, None] * _shape(middle / members, _CORNERS[:, None])
    variance = 1 + signal
    evidence = -(freedom * (np.log(variance) + power / members / floor / variance)).sum(-1) / 2
    # Beforehand, every size of error is as likely as any other.
    weights = np.exp(evidence - evidence.max()) * np.sqrt(signal @ members)
    weights /= weights.sum()

    for corner, posterior in zip(_CORNERS, weights.T, strict=True):
        if posterior.sum() > 1e-3:
            size = np.average(np.sqrt(_SIZES), weights=posterior) ** 2
            gain = 1 - 1 / (1 + size * _shape(wavenumber, corner))
            mean = idctn(gain * spectrum, norm="ortho")
            spread = np.sqrt(gain.mean() * floor / support.mean() * support)
            total += posterior.sum() * (unit * _mean_size(mean, spread)).sum()
    return float(total)


def _shape(wavenumber: np.ndarray, corner: np.ndarray) -> np.ndarray:
    return (1 + (wavenumber / corner) ** 2) ** -_DECAY


def _wavenumbers(level: np.ndarray) -> np.ndarray:
    """Of each cosine, in radians per standard deviation of the density along each axis."""
    squares = np.zeros_like(level)
    for place, cells in zip(np.indices(level.shape), level.shape, strict=True):
        variance = np.cov(place.ravel(), aweights=level.ravel(), ddof=0)
        squares += (np.pi * place / cells) ** 2 * max(variance, 0.25)
    return np.sqrt(squares)


def _mean_size(mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """E|X| of a Gaussian."""
    ratio = mean / (np.sqrt(2) * spread + 1e-30)
    return spread * np.sqrt(2 / np.pi) * np.exp(-(ratio**2)) + mean * erf(ratio)
