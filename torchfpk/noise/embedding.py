"""Stationary Gaussian increments as a linear map of standard normals.

The covariance is wrapped on a circle, where a Fourier transform makes it diagonal (Davies and
Harte). Near a hard edge, a gap or a peak that is narrower than the run can resolve, some of those
eigenvalues are negative however long the circle is. The frequencies near such places are taken off
the circle. They fill a narrow band, so their covariance has a low rank and is factored directly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from torchfpk import limits

TOLERANCE = 1e-7  # on the covariance at every lag, over the variance of an increment
_LARGEST_FACTOR = 2.5e8  # entries
_TAILS = 4.0  # of erfc, whose value there is far below the tolerance

Share = Callable[[np.ndarray], np.ndarray]
"""The part of the spectrum that is wanted, from 0 to 1, at angles per step from 0 to pi."""


@dataclass(frozen=True, eq=False)
class Embedding:
    """Increments are normals[:rank] @ factor, plus the first `steps` points of a circle.

    The circle is the orthonormal inverse real transform, of `length`, of the other normals times
    `weights`. White noise is `white` times its normals, and has neither part.
    """

    steps: int
    white: float = 0.0
    factor: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # (rank, steps)
    length: int = 0
    weights: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))  # real, imaginary

    @property
    def width(self) -> int:
        """The normals behind one path: the factor's, strongest first, then lowest frequency."""
        return self.steps if self.white else len(self.factor) + self.weights.size


def half_circle(steps: float) -> int:
    """The next count that transforms quickly."""
    from scipy.fft import next_fast_len

    return int(next_fast_len(math.ceil(steps), real=True))


def shortest_circle(steps: int, covariance: np.ndarray) -> Embedding | None:
    """The embedding of lags 0 to `half_circle(steps)`, or None if it is not semi-definite."""
    eigenvalues = np.fft.hfft(covariance)[: len(covariance)]
    if _negative(eigenvalues).sum() > TOLERANCE / 4 * covariance[0]:
        return None
    return _assemble(steps, eigenvalues, np.empty((0, steps)), covariance[0])


def split_circle(steps: int, covariance: Callable[[int, Share | None], np.ndarray]) -> Embedding:
    """The embedding of any spectrum, given the covariance of a share of it up to a lag."""
    from scipy.ndimage import distance_transform_edt
    from scipy.special import erfc

    half = half_circle(1.5 * steps + 8)
    lags = 2 * half - steps
    # Lags beyond the run fade out as they wrap, so a sharp place spoils only its neighbourhood.
    fade = erfc(_TAILS * (np.arange(steps + 1, lags) - half) / (half - steps)) / 2
    window = np.r_[np.ones(steps + 1), fade, 0]
    whole = covariance(lags, None)
    allowed = TOLERANCE / 4 * whole[0]
    # In cells of frequency: a share with edges this soft has died out half way round the circle.
    softness = 2 * _TAILS / math.pi
    sharp, taken = np.zeros_like(whole), np.zeros(half + 1, bool)
    while True:
        eigenvalues = 2 * np.fft.rfft((whole - sharp) * window, 2 * half).real - (whole - sharp)[0]
        negative = _negative(eigenvalues)
        order = negative.argsort()
        indefinite = order[negative[order].cumsum() > allowed]
        if not len(indefinite):
            return _assemble(steps, eigenvalues, _factor(sharp[:steps], allowed), whole[0])
        if taken[indefinite].all():
            taken |= distance_transform_edt(~taken) <= _TAILS * softness
        taken[indefinite] = True
        edges = _edges(taken, 2 * _TAILS * softness)

        def share(angles: np.ndarray, edges: np.ndarray = edges) -> np.ndarray:
            cells = angles * (half / math.pi)
            after = np.searchsorted(edges, cells)
            distance = np.minimum(cells - edges[after - 1], edges[after] - cells)
            return erfc(np.where(after % 2, 0, distance) / softness - _TAILS) / 2

        sharp = covariance(lags, share)


def _negative(eigenvalues: np.ndarray) -> np.ndarray:
    """A bound on what each eigenvalue adds to the covariance if it is raised to zero."""
    return (-eigenvalues).clip(0) / (len(eigenvalues) - 1)


def _edges(taken: np.ndarray, margin: float) -> np.ndarray:
    """The ends of the runs of taken cells, joined where their margins would meet.

    There is a run at either infinity, so that every cell lies between two ends.
    """
    last = len(taken) - 1
    cells = np.flatnonzero(taken).astype(float)
    cells = np.r_[-np.inf, -np.inf, -cells[0], cells, 2 * last - cells[-1], np.inf, np.inf]
    gaps = 1 + np.flatnonzero(np.diff(cells[1:-1]) > 2 * margin)
    return np.r_[-np.inf, np.c_[cells[gaps], cells[gaps + 1]].ravel(), np.inf]


def _factor(covariance: np.ndarray, allowed: float) -> np.ndarray:
    """Orthogonal rows whose Gram matrix is the Toeplitz one, by Cholesky's method with pivots."""
    steps = len(covariance)
    mirrored = np.r_[covariance[:0:-1], covariance]
    rows, rank, left = np.empty((16, steps)), 0, np.full(steps, covariance[0])
    while left.max() > allowed:
        if rank == len(rows):
            limits.require(
                2 * rank * steps,
                _LARGEST_FACTOR,
                "numbers to sample a noise",
                "Its spectrum has too many sharp places for so long a run: smooth it.",
            )
            rows = np.concatenate([rows, np.empty_like(rows)])
        pivot = int(left.argmax())
        column = mirrored[steps - 1 - pivot :][:steps] - rows[:rank, pivot] @ rows[:rank]
        rows[rank] = column / math.sqrt(left[pivot])
        left -= rows[rank] ** 2
        rank += 1
    rows = rows[:rank]
    return np.linalg.eigh(rows @ rows.T)[1][:, ::-1].T @ rows


def _assemble(
    steps: int, eigenvalues: np.ndarray, factor: np.ndarray, variance: float
) -> Embedding:
    """Eigenvalues below zero, and the highest modes, are dropped only within the tolerance."""
    half = len(eigenvalues) - 1
    power = eigenvalues.clip(0)
    weights = np.sqrt(power / 2)[:, None].repeat(2, axis=1)
    weights[[0, half]] *= [math.sqrt(2), 0]
    modes = int((power[::-1].cumsum() / half > TOLERANCE / 4 * variance).sum())
    return Embedding(steps, factor=factor, length=2 * half * bool(modes), weights=weights[:modes])
