"""A smooth marginal density from the histogram of weighted paths, at the nodes of a grid.

The logarithm of each bin's mass is fitted by Poisson likelihood with a penalty on its third
difference, which is zero for a Gaussian. A bin counts as the number of equal paths that would give
it the same variance. The penalty is the largest under which the fit keeps the paths' exceedances.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solveh_banded

_PENALTIES = 10.0 ** np.arange(8, -1, -1)
_DIFFERENCE = np.array([-1.0, 3.0, -3.0, 1.0])
_EMPTY = 4  # bins beyond the last path, after which the density is zero
_MISFIT, _SURE = 0.02, 2.5  # the share of an exceedance, and its standard errors, that are allowed
_ITERATIONS = 25
_LARGEST_STEP = 2.0


def smooth_densities(
    edges: np.ndarray, masses: np.ndarray, squares: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """(rows, nodes), from each bin's sum of weights and of their squares, (rows, bins).

    A row that is narrower than the grid can hold is NaN.
    """
    width, densities, start = edges[1] - edges[0], np.zeros((len(masses), len(nodes))), 0
    for density, mass, square in zip(densities, masses, squares, strict=True):
        filled = np.flatnonzero(square > 0)
        if not len(filled) or filled[-1] - filled[0] < _EMPTY:
            density[:] = np.nan
            continue
        first, stop = max(filled[0] - _EMPTY, 0), min(filled[-1] + 1 + _EMPTY, len(mass))
        centres = edges[first:stop] + width / 2
        # The row before is a guide to the penalty, since the rows are consecutive times.
        logs, start = _smoothest(mass[first:stop], square[first:stop], max(start - 1, 0))
        half_slope = np.abs(np.gradient(logs)).clip(1e-6, 30) / 2
        at_centres = logs - np.log(np.sinh(half_slope) / half_slope * width)
        inside = (nodes >= edges[first] - width / 4) & (nodes <= edges[stop] + width / 4)
        density[inside] = np.exp(CubicSpline(centres, at_centres)(nodes[inside]))
    return densities


def _smoothest(mass: np.ndarray, square: np.ndarray, start: int) -> tuple[np.ndarray, int]:
    """The logarithms of the fitted masses, and the number of the penalty."""
    filled, bins = square > 0, np.arange(len(mass))
    exposure = np.exp(np.interp(bins, bins[filled], np.log(mass[filled] / square[filled])))
    logs = np.log(mass + 0.1 / exposure)
    for number in range(start, len(_PENALTIES)):
        logs = _fit(mass * exposure, exposure, logs, _PENALTIES[number])
        misfits = (
            np.abs((np.exp(logs) - mass)[order].cumsum())
            <= _MISFIT * mass[order].cumsum()
            + _SURE * np.sqrt((square + exposure**-2)[order].cumsum())
            for order in (bins, bins[::-1])
        )
        if all(kept.all() for kept in misfits):
            break
    return logs, number


def _fit(counts: np.ndarray, exposure: np.ndarray, logs: np.ndarray, penalty: float) -> np.ndarray:
    """Newton's method, from `logs`."""
    bands = np.zeros((4, len(logs)))
    for offset in range(4):
        products = _DIFFERENCE[offset:] * _DIFFERENCE[: 4 - offset]
        bands[offset, : len(logs) - offset] = penalty * np.convolve(
            np.ones(len(logs) - 3), products
        )
    diagonal = bands[0] * (1 + 1e-13) + 1e-6
    for _ in range(_ITERATIONS):
        expected = exposure * np.exp(logs)
        slope = counts - expected - penalty * np.convolve(np.diff(logs, 3), _DIFFERENCE)
        bands[0] = diagonal + expected
        step = solveh_banded(bands, slope, lower=True, check_finite=False)
        # Only a rise can overshoot, and only where it brings in expected paths.
        logs = logs + np.minimum(step, np.maximum(_LARGEST_STEP, -np.log(expected + 1e-300)))
        if expected @ step**2 < 1e-2:
            break
    return logs
