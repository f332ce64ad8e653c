"""The exact law of the noises over steps of any length, in the form that the filter takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from torchfpk.fitting.kalman import NODES, NoiseStep
from torchfpk.noise.modes import ModeSum

_PARABOLAS = np.array([[1.0, -3, 2], [0, 4, -4], [0, -1, 2]])  # Lagrange's, by powers
_POWERS = 2 * NODES
_SERIES_BELOW, _TERMS = 2.0, 18


@dataclass(frozen=True, eq=False)
class ModeBank:
    """The modes of all the noises, as real numbers.

    A complex mode is two neighbours, its real and its imaginary part. They come first, and the
    count is then made even, so a mode's partner has the same index but for the last bit.
    """

    white: np.ndarray  # (noises,)
    noise: np.ndarray  # (m,): which each mode belongs to, or -1 for one that only fills a pair
    rates: np.ndarray
    weights: np.ndarray  # the real part is the mode's covariance with its noise
    imaginary: np.ndarray  # whether it is an imaginary part, which is not added to the noise

    @classmethod
    def of(cls, noises: Sequence[ModeSum]) -> "ModeBank":
        pairs, singles = [], []
        for k, modes in enumerate(noises):
            for rate, weight in zip(modes.rates, modes.weights, strict=True):
                if rate.imag:
                    pairs += [(k, rate, weight, False), (k, rate, -1j * weight, True)]
                else:
                    singles.append((k, rate.real, weight.real, False))
        rows = pairs + singles + [(-1, 1.0, 0.0, False)] * (len(singles) % 2 if pairs else 0)
        number = complex if pairs else float
        kinds = enumerate((int, number, number, bool))
        columns = (np.array([row[c] for row in rows], kind) for c, kind in kinds)
        return cls(np.array([modes.white for modes in noises]), *columns)

    @property
    def turning(self) -> bool:
        return bool(self.imaginary.any())

    @cached_property
    def members(self) -> np.ndarray:
        """(noises, m)."""
        return self.noise == np.arange(len(self.white))[:, None]


def noise_steps(banks: Sequence[ModeBank], lengths: np.ndarray) -> NoiseStep:
    """For banks of one size, as arrays (lengths, rows, columns, banks)."""
    noises, modes, count = len(banks[0].white), len(banks[0].rates), len(lengths)
    kicks, dt = NODES * noises, lengths[:, None, None]
    shapes = (kicks, modes), (kicks, modes), (kicks, kicks), (modes, 1), (modes, 1)
    found = NoiseStep(*(np.zeros((len(banks), count, *shape)) for shape in shapes))
    shared: dict[bytes, tuple[np.ndarray, ...]] = {}
    for lane, bank in enumerate(banks):
        if (key := bank.rates.tobytes()) not in shared:
            decay, powers = _fading_powers(lengths[:, None] * bank.rates)
            shared[key] = decay, powers, (_PARABOLAS @ powers[:, :NODES]) * dt
        decay, powers, fading = shared[key]
        found.own[lane, ..., 0] = decay.real
        found.other[lane, ..., 0] = np.where(bank.imaginary, decay.imag, -decay.imag)
        forecast = np.where(bank.imaginary, -fading.imag, fading.real) if bank.turning else fading
        for k, members in enumerate(bank.members):
            own, weights = slice(NODES * k, NODES * (k + 1)), bank.weights * members
            found.forecast[lane, :, own] = forecast * members
            found.intake[lane, :, own] = (fading[:, ::-1] * weights).real
            moments = (powers @ (weights * ~bank.imaginary)).real * lengths[:, None]
            moments[:, 0] += bank.white[k] / 2
            found.covariance[lane, :, own, own] = np.tensordot(moments, _overlaps(), 1) * dt
    return NoiseStep(*(np.moveaxis(table, 0, -1) for table in found))


def _fading_powers(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(-x), and the integrals of u^p exp(-x u) over the unit interval, (lengths, p, modes).

    The recurrence in p is stable upwards for large x, and downwards for small.
    """
    decay, small = np.exp(-x), np.abs(x) < _SERIES_BELOW
    powers = np.empty((_POWERS, *x.shape), x.dtype)
    near, left, series = x[small], decay[small], 0.0
    for k in reversed(range(_TERMS)):
        series = series * near + math.factorial(_POWERS - 1) / math.factorial(_POWERS + k)
    value = series * left
    for p in reversed(range(_POWERS)):
        powers[p][small] = value
        value = (near * value + left) / max(p, 1)
    far, left, value = x[~small], decay[~small], 1.0
    for p in range(_POWERS):
        powers[p][~small] = value = (max(p, 1) * value - left) / far
    return decay, np.ascontiguousarray(powers.swapaxes(0, 1))


@cache
def _overlaps() -> np.ndarray:
    """The integral of the product of two parabolas at a lag u to either side, by powers of u."""
    lags = np.linspace(0, 1, _POWERS)
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    early = np.outer(1 - lags, nodes + 1) / 2
    first, second = (
        np.polynomial.polynomial.polyval(at, _PARABOLAS.T) for at in (early, early + lags[:, None])
    )
    one_way = np.einsum("kuq,luq,q,u->ukl", first, second, weights / 2, 1 - lags)
    both = (one_way + one_way.swapaxes(1, 2)).reshape(_POWERS, -1)
    return np.linalg.solve(np.vander(lags, increasing=True), both).reshape(-1, NODES, NODES)
