"""A smooth density from a histogram: base * exp(g), with g a penalised spline.

The counts are Poisson, g is a tensor product of cubic B-splines with a penalty on third differences
(Eilers and Marx), and the penalty's weight is the one that the evidence prefers (by the update of
Fellner and Schall). With no base, a Gaussian costs no penalty. The errors of a base are rougher
than a density, so with one the differences are second ones; and g returns to zero away from the
paths, which leaves the base's far tails as they were. Lengths are in bins.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs
from scipy.ndimage import gaussian_filter
from scipy.special import xlogy

from torchfpk.references.metrics import marginal

_ORDER = 3  # of the splines and of the penalty, and so the half width of each band
_MARGIN = 0.15  # of the paths' range, by which the splines reach beyond it on each side
_WRAP = 0.2  # of a period, which is repeated on each side
_DRAWS = 8  # from the posterior, for its trace and its spread
_ITERATIONS = 40


class _SplineAxis:
    """Splines on the bins that hold paths, and on a margin round them."""

    def __init__(self, counts: np.ndarray, splines: int, periodic: bool) -> None:
        size, filled = len(counts), np.flatnonzero(counts)
        first, last = (0, size) if periodic else (filled[0], filled[-1] + 1)
        margin = int((_WRAP if periodic else _MARGIN) * (last - first)) + 2
        self.low, self.high = first - margin, last + margin
        if not periodic:
            self.low, self.high = max(self.low, 0), min(self.high, size)
        self.bins = np.arange(self.low, self.high) % size
        self.own = slice(margin, -margin) if periodic else slice(None)  # those not repeated
        degree = _ORDER if size > 1 else 0
        pieces = max(1, min(splines - degree, len(self.bins) * 2 // 3))
        self.count, self.offsets = pieces + degree, range(-degree, degree + 1)
        knots = self.low + len(self.bins) / pieces * np.arange(-degree, self.count + 1)
        self._spline = BSpline(knots, np.eye(self.count), degree)
        self.basis = self.at(np.arange(self.low, self.high) + 0.5)
        self.products = self.bands(self.basis)

    def at(self, places: np.ndarray) -> np.ndarray:
        """Each spline (places, count). Half a bin beyond the window they level off."""
        return self._spline(places.clip(self.low - 0.5, self.high + 0.5))

    def bands(self, rows: np.ndarray) -> np.ndarray:
        """For each row, column i times column i + offset: (rows, offsets * count)."""
        padded = np.pad(rows, ((0, 0), (_ORDER, _ORDER)))
        return np.hstack([rows * padded[:, _ORDER + k :][:, : self.count] for k in self.offsets])

    def roughness(self, order: int) -> np.ndarray:
        return self.bands(np.diff(np.eye(self.count), order, axis=0)).sum(0)


@dataclass(frozen=True, eq=False)
class SplineFit:
    """g on a histogram of one or two axes."""

    expected: np.ndarray  # the fitted count in each bin
    spread: np.ndarray  # (draws, *bins), how posterior draws differ from that
    freedom: float  # the effective number of parameters
    penalty: float
    _axes: tuple[_SplineAxis, _SplineAxis]
    _coefficients: np.ndarray

    def exponent(self, places: Sequence[np.ndarray]) -> np.ndarray:
        """g on a lattice."""
        x, y = (a.at(p) for a, p in zip(self._axes, [*places, np.zeros(1)], strict=False))
        return (x @ self._coefficients @ y.T).reshape([len(p) for p in places])

    def covers(self, places: Sequence[np.ndarray]) -> np.ndarray:
        """Which points of a lattice the splines reach."""
        pairs = zip(self._axes, places, strict=False)
        inside = [(a.low - 1e-6 <= p) & (p <= a.high + 1e-6) for a, p in pairs]
        return np.all(np.meshgrid(*inside, indexing="ij"), axis=0)


def deviance(counts: np.ndarray, expected: np.ndarray) -> float:
    """Twice the Poisson log-likelihood that a fit lacks."""
    return 2 * float((xlogy(counts, counts / (expected + 1e-30)) - counts + expected).sum())


def fit_logspline(
    counts: np.ndarray,
    splines: int,
    periodic: Sequence[int] = (),
    base: np.ndarray | None = None,
    penalty: float | None = None,
) -> SplineFit:
    """Fit the counts, with up to `splines` per axis.

    `base` is an expected count in each bin, and `penalty` a first guess, as from a like fit.
    """
    table = counts.reshape(len(counts), -1).astype(float)
    x, y = axes = (
        _SplineAxis(marginal(table, 0), splines, 0 in periodic),
        _SplineAxis(marginal(table, 1), splines, 1 in periodic),
    )
    window = np.ix_(x.bins, y.bins)
    seen = table[window]
    prior = np.ones_like(seen) if base is None else base.reshape(table.shape)[window]
    order = _ORDER if base is None else _ORDER - 1
    terms = [(float(comb(order, n)), n, order - n) for n in range(order + 1)]
    # With a base, g forgets itself over about a fifth of the window.
    terms.append((1e-12 if base is None else (5 / splines) ** (2 * order), 0, 0))
    stiffness = sum(w * np.outer(x.roughness(m), y.roughness(n)) for w, m, n in terms)
    luck = np.random.default_rng(0).standard_normal((x.count * y.count, _DRAWS))

    def field(coefficients: np.ndarray) -> np.ndarray:
        return x.basis @ coefficients @ y.basis.T

    def energy(c: np.ndarray) -> float:
        return sum(w * (np.diff(np.diff(c, m, 0), n, 1) ** 2).sum() for w, m, n in terms)

    def mean(exponent: np.ndarray) -> np.ndarray:
        return prior * np.exp(exponent.clip(-80, 80))

    def loss(coefficients: np.ndarray) -> float:
        exponent = field(coefficients)
        return 2 * (mean(exponent) - seen * exponent).sum() + weight * energy(coefficients)

    # The first step is least squares on the logarithm of the blurred counts.
    fitted = gaussian_filter(seen, 1.5, mode="nearest") + 1e-3
    exponent = np.log(fitted / (prior + 1e-3 * (base is not None)))
    weight = penalty or (1.0 if base is None else 1e3)
    coefficients = np.full((x.count, y.count), np.log(seen.sum() / prior.sum()))
    for iteration in range(_ITERATIONS):
        normal = x.products.T @ fitted @ y.products + weight * stiffness
        factor = cholesky_banded(_banded(normal, x, y), lower=True, check_finite=False)
        right = x.basis.T @ (fitted * exponent + seen - fitted) @ y.basis
        proposal = cho_solve_banded((factor, True), right.ravel()).reshape(right.shape)
        before, step = loss(coefficients), 1.0
        while (gain := before - loss(proposal)) < 0 and step > 1e-9:
            proposal, step = (proposal + coefficients) / 2, step / 2
        coefficients = proposal
        exponent = field(coefficients)
        draws = field(dtbtrs(factor, luck, "L", "T")[0].T.reshape(_DRAWS, *right.shape))
        freedom = float((np.square(draws).mean(0) * fitted).sum())
        fitted = mean(exponent)
        free = 0 if base is not None else comb(_ORDER - 1 + counts.ndim, counts.ndim)
        ratio = max(freedom - free, 0.5) / max(weight * energy(coefficients), 1e-9)
        if (
            iteration
            and gain < 2
            and (abs(np.log(ratio)) < 0.15 or (ratio > 1 and freedom < free + 2))
        ):
            break
        weight = float(np.clip(weight * np.clip(ratio**1.5, 0.1, 10), 1e-5, 1e10))

    expected = np.zeros_like(table) if base is None else base.reshape(table.shape).copy()
    spread = np.zeros((_DRAWS, *table.shape))
    rows, columns = np.ix_(x.bins[x.own], y.bins[y.own])
    expected[rows, columns] = fitted[x.own, y.own]
    spread[:, rows, columns] = (fitted * draws)[:, x.own, y.own]
    return SplineFit(
        expected.reshape(counts.shape),
        spread.reshape(_DRAWS, *counts.shape),
        freedom * fitted[x.own, y.own].sum() / fitted.sum(),
        weight,
        axes,
        coefficients,
    )


def _banded(bands: np.ndarray, x: _SplineAxis, y: _SplineAxis) -> np.ndarray:
    """From (x offsets * x count, y offsets * y count) to LAPACK's storage of the lower bands."""
    blocks = bands.reshape(len(x.offsets), x.count, len(y.offsets), y.count)
    lower = np.zeros((x.offsets[-1] * y.count + y.offsets[-1] + 1, x.count * y.count), order="F")
    for i, down in enumerate(x.offsets):
        for j, across in enumerate(y.offsets):
            if (down, across) >= (0, 0):
                lower[down * y.count + across] += blocks[i, :, j].ravel()
    lower[0] *= 1 + 1e-13  # the weights span many decades; keep round-off from winning
    return lower
