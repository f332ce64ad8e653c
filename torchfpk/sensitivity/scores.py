"""The derivative of a density, from noisy differences of the paths' shares at its nodes.

It is the density times a score, d ln p / d theta, and the score is a penalised spline fitted by
least squares. A quadratic score costs no penalty, so that of a Gaussian is not smoothed at all, and
the changes in mass, mean and covariance are kept exactly. Independent groups of paths show the
noise, and with it the penalty that has the least error.
"""

from collections.abc import Sequence
from functools import cache
from math import comb

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh
from scipy.ndimage import maximum_filter

_PIECES = {1: 40, 2: 20}  # per axis, by the number of axes
_BEYOND = 1e-4  # of the mass on either side, over which the outer pieces run on
_STEEPEST = 1e-3  # from one node to the next; a density one node wide must be able to move
_PENALTIES = np.geomspace(1e-7, 1e5, 37)
_PIVOT = 1e-2  # a penalty at which the normal equations are well conditioned
_CAUTION = 2.0  # times the noise, since a penalty that is too low costs more than one too high


def fit_derivative(masses: np.ndarray, changes: np.ndarray, periodic: Sequence[int]) -> np.ndarray:
    """Smooth `changes` (groups, parameters, *nodes) in the `masses` (*nodes) of one or two axes."""
    weights = np.maximum(masses, _STEEPEST * maximum_filter(masses.clip(0), 3))
    if not (np.isfinite(weights).all() and weights.any()):
        return np.zeros_like(changes)
    table = weights.reshape(len(weights), -1)
    x, y = (
        _basis(table.sum(1 - axis), _PIECES[masses.ndim], axis in periodic) for axis in range(2)
    )
    m, n = x.shape[1], y.shape[1]
    gram = _products(x).T @ table @ _products(y)
    gram = gram.reshape(m, m, n, n).swapaxes(1, 2).reshape(m * n, m * n)
    penalty = _penalty(m, n, tuple(periodic))
    roughness, modes = eigh(penalty, gram + _PIVOT * penalty, check_finite=False)
    lead = changes.shape[:2]
    drawn = (x.T @ changes.reshape(*lead, *table.shape) @ y).reshape(*lead, -1) @ modes

    sizes = (1 - _PIVOT * roughness).clip(0)
    gains = 1 / (sizes + _PENALTIES[:, None] * roughness.clip(0))
    squares, noise = drawn.mean(0) ** 2, drawn.var(0, ddof=1) / len(drawn)
    risks = squares @ (sizes * gains**2).T - 2 * (squares - _CAUTION * noise) @ gains.T
    coefficients = ((drawn * gains[risks.argmin(1)]) @ modes.T).reshape(*lead, m, n)
    return (table * (x @ coefficients @ y.T)).reshape(changes.shape)


def _basis(masses: np.ndarray, pieces: int, periodic: bool) -> np.ndarray:
    """Quadratic B-splines at the nodes, (nodes, splines)."""
    if (size := len(masses)) == 1:
        return np.ones((1, 1))
    first, last = np.searchsorted(masses.cumsum() / masses.sum(), [_BEYOND, 1 - _BEYOND])
    low, high = (0, size) if periodic else (first - 1, last + 1)
    pieces = max(1, min(pieces, (high - low) * 2 // 3))
    knots = low + (high - low) / pieces * np.arange(-2, pieces + 3)
    values = BSpline(knots, np.eye(pieces + 2), 2)(np.arange(size))
    return values @ np.eye(pieces)[np.arange(pieces + 2) % pieces] if periodic else values


def _products(basis: np.ndarray) -> np.ndarray:
    return (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)


@cache
def _penalty(m: int, n: int, periodic: tuple[int, ...]) -> np.ndarray:
    """The sum of the squares of all third differences of (m, n) coefficients."""

    def along(axis: int, count: int, order: int) -> np.ndarray:
        units = np.eye(count)[np.arange(count + order * (axis in periodic)) % count]
        differences = np.diff(units, order, axis=0)
        return differences.T @ differences

    parts = (comb(3, k) * np.kron(along(0, m, k), along(1, n, 3 - k)) for k in range(4))
    return sum(parts, np.zeros((m * n, m * n)))
