"""Any kernel's weights as a short sum of complex geometric sequences.

Such a sum has a Hankel matrix whose rank is the number of terms, and the ratios are the eigenvalues
of a shift in its range (ESPRIT). The rank is raised until the fit is good at every frequency.
"""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np

from torchfpk.errors import InputError
from torchfpk.noise.kernel import Kernel

TOLERANCE = 2e-4  # on the relative error of the weights' Fourier transform
SPECTRAL_TOLERANCE = 2e-3  # allowed besides, relative to its real part, which is the spectrum
_LARGEST_RANK = 128
_LARGEST_FIT = 5e7  # lags x modes
_RIDGE = 1e-7  # about float32's rounding, so that no fit rests on terms that cancel beyond it


def fit_exponentials(hats: np.ndarray, halves: np.ndarray, top: float) -> Kernel:
    """The kernel with these weights, from lag 0, for an inner node and for the oldest.

    An oscillator's tangent is the weights' transform at its frequency, so the error is measured
    there. Where the transform is small, it is measured against that of Ornstein-Uhlenbeck noise
    with the same variance and the same largest integral. `top` is the highest angle per step that
    the weights hold.
    """
    unit = float(hats[0])
    inner, oldest = hats[1:] / unit, halves[1:] / unit
    size = 2 * len(inner)
    angles = np.linspace(0, math.pi, len(inner) + 1)
    largest = np.abs(0.5 + np.r_[0, inner.cumsum()]).max()
    transform = np.fft.rfft(np.r_[0.5, inner], size)
    scale = np.abs(transform) + 1 / (angles + 1 / largest)
    scale += SPECTRAL_TOLERANCE / TOLERANCE * np.abs(transform.real)
    targets = np.fft.rfft(np.c_[inner, oldest], size, axis=0) / scale[:, None]
    for decay in chain(_ratios(inner), _harmonics(len(inner), top)):
        turning = decay.imag > 0
        powers = np.vander(decay, len(inner), increasing=True).T
        basis = np.c_[powers.real, -powers.imag[:, turning]]
        design = np.fft.rfft(basis, size, axis=0) / scale[:, None]
        ridge = np.diag(_RIDGE * np.linalg.norm(design, axis=0))
        rows = np.r_[design.real, design.imag, ridge]
        wanted = np.r_[targets.real, targets.imag, np.zeros((len(ridge), 2))]
        fit = np.linalg.lstsq(rows, wanted, rcond=None)[0]
        # The oldest node is a single term of the integral, so its errors do not add up.
        errors = design @ fit[:, 0] - targets[:, 0], (basis @ fit[:, 1] - oldest) / largest
        if max(np.abs(error).max() for error in errors) <= TOLERANCE:
            if not turning.any():
                return Kernel(0.5, decay.real.copy(), fit[:, 0].copy(), fit[:, 1].copy(), unit)
            weights = fit[: len(decay)].T.astype(complex, order="C")
            weights[:, turning] += 1j * fit[len(decay) :].T
            return Kernel(0.5, decay, weights[0], weights[1], unit)
    raise InputError(
        "A noise's spectrum has too much fine detail for so long a run. Average neighbouring "
        "rows of the table, or use solver=paths."
    )


def _ratios(weights: np.ndarray) -> Iterator[np.ndarray]:
    """Ever longer sets of ratios, with one of each conjugate pair."""
    side = (len(weights) + 1) // 2
    vectors, rank = np.empty((side, 0)), 1
    while rank <= min(side - 1, _LARGEST_RANK):
        if vectors.shape[1] < min(rank + 8, side):
            vectors, values = _hankel_range(weights, side, min(max(32, 2 * rank), side))
        # A singular value is a lower bound on the error of any sum with fewer terms.
        if values[rank] <= 5 * SPECTRAL_TOLERANCE * (values[0] + 1):
            shift = np.linalg.lstsq(vectors[:-1, :rank], vectors[1:, :rank], rcond=None)[0]
            ratios = _spread(np.linalg.eigvals(shift).astype(complex), len(weights))
            # Rounding first makes the recursion in float32 the very one that is fitted.
            ratios = ratios.astype(np.complex64).astype(complex)
            yield ratios[(ratios.imag >= 0) & (np.abs(ratios) < 1 + 30 / len(weights))]
        rank += 1 + rank // 16


def _harmonics(lags: int, top: float) -> Iterator[np.ndarray]:
    """Weights with no structure, as of a raw periodogram, are still a Fourier series in a band."""
    for period in (1.25 * lags, 2 * lags):
        count = min(top * period / (2 * math.pi) + 16, period / 2)
        if count * lags <= _LARGEST_FIT:
            turns = np.arange(math.ceil(count)) / period
            yield np.exp(2j * math.pi * turns).astype(np.complex64).astype(complex)


def _hankel_range(weights: np.ndarray, side: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading singular vectors and values of the matrix weights[i + j], from random probes."""
    from scipy.fft import irfft, next_fast_len, rfft

    size = next_fast_len(2 * side, real=True)
    transform = rfft(weights[: 2 * side - 1], size)[:, None]

    def times(block: np.ndarray) -> np.ndarray:
        return irfft(transform * rfft(block, size, axis=0).conj(), size, axis=0)[:side]

    frame = np.random.default_rng(0).standard_normal((side, count))
    for _ in range(2):
        frame = np.linalg.qr(times(frame))[0]
    values, vectors = np.linalg.eigh(frame.T @ times(frame))
    order = np.abs(values).argsort()[::-1]
    return frame @ vectors[:, order], np.abs(values[order])


def _spread(ratios: np.ndarray, lags: int) -> np.ndarray:
    """Set a repeated ratio, as of u exp(-u), on a small circle, where its terms cancel less."""
    spread = ratios.copy()
    for index, ratio in enumerate(ratios):
        width = abs(1 - abs(ratio)) + 1 / lags
        cluster = np.flatnonzero(np.abs(ratios - ratio) < 0.02 * width)
        if len(cluster) > 1 and cluster[0] == index:
            turns = np.exp(2j * math.pi * np.arange(len(cluster)) / len(cluster)).round(15)
            centre = np.real_if_close(ratios[cluster].mean())
            spread[cluster] = centre + width * (TOLERANCE / 8) ** (1 / len(cluster)) * turns
    return spread
