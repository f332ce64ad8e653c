"""How far a density is from a reference."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from torchfpk.grid import Grid
from torchfpk.solution import MOMENTS, Evolution, Moments, Reference

CELLS = 100  # per axis, for the tail error
L1_CELLS = 50
TAIL_PATHS = 100  # a Monte Carlo cell with fewer paths is too noisy to judge by
TAIL_PROBABILITY = 5e-6  # nor is a cell judged below this, whatever the reference


@lru_cache(maxsize=16)
def _cardinal_splines(points: int, periodic: bool) -> tuple[BSpline, float]:
    """The quintic through each node's unit value, and the length of the axis, in cells."""
    if not periodic:
        return make_interp_spline(np.arange(points), np.eye(points), k=5), points - 1.0
    around = np.eye(points)[np.arange(points + 1) % points]
    return make_interp_spline(np.arange(points + 1) + 0.5, around, k=5, bc_type="periodic"), points


@lru_cache(maxsize=16)
def _cell_weights(points: int, periodic: bool, cells: int) -> np.ndarray:
    splines, length = _cardinal_splines(points, periodic)
    edges = np.linspace(0, length, cells + 1)
    primitive = splines.antiderivative()
    if not periodic:
        return np.diff(primitive(edges), axis=0)
    # The first half cell is the last of the spline's period, over which each node weighs one.
    early = edges < 0.5
    return np.diff(primitive(edges + length * early, extrapolate=True) - early[:, None], axis=0)


def along_axes(field: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Apply a matrix along each of the last one or two axes."""
    field = field @ matrices[-1].T
    return matrices[0] @ field if len(matrices) == 2 else field


def cell_probabilities(pdf: np.ndarray, grid: Grid, cells: int = CELLS) -> np.ndarray:
    """From (..., *points) at the nodes to integrals over equal cells that tile the box."""
    weights = [_cell_weights(n, axis in grid.periodic, cells) for axis, n in enumerate(grid.points)]
    return along_axes(pdf, weights) * grid.cell_area


def resample(field: np.ndarray, grid: Grid, other: Grid) -> np.ndarray:
    """Values (..., *points) at the nodes of another grid on the same box."""
    if other == grid:
        return field
    places = (np.subtract(y, low) for y, (low, _) in zip(other.axes, grid.bounds, strict=True))
    matrices = [
        _cardinal_splines(grid.points[axis], axis in grid.periodic)[0](y / grid.spacing[axis])
        for axis, y in enumerate(places)
    ]
    return along_axes(field, matrices)


def pooled(cells: np.ndarray, count: int = L1_CELLS) -> np.ndarray:
    """The sums in `count` cells per axis, which must divide each axis."""
    shape = [size for n in cells.shape for size in (count, n // count)]
    return cells.reshape(shape).sum(tuple(range(1, 2 * cells.ndim, 2)))


def marginal(cells: np.ndarray, axis: int) -> np.ndarray:
    """The sum over every other axis."""
    return cells.sum(tuple(other for other in range(cells.ndim) if other != axis))


def cell_errors(cells: np.ndarray, reference: Reference) -> dict[str, list[float]]:
    """L1 and tail error at each snapshot, from the probabilities in CELLS cells per axis.

    l1:   the summed absolute error of the probability in L1_CELLS cells per axis
    tail: the worst |log10(found / reference)| over the cells of the marginals
    """
    threshold = max(TAIL_PROBABILITY, TAIL_PATHS / reference.samples if reference.samples else 0)
    errors: dict[str, list[float]] = {"l1": [], "tail": []}
    for found, expected in zip(cells, reference.cells, strict=False):
        ours, theirs = (
            np.concatenate([marginal(p, axis) for axis in range(p.ndim)]) for p in (found, expected)
        )
        judged = theirs >= threshold
        decades = np.abs(np.log10(np.maximum(ours[judged], 1e-300) / theirs[judged]))
        errors["l1"].append(float(np.abs(pooled(found - expected)).sum()))
        errors["tail"].append(float(decades.max()) if judged.any() else np.nan)
    return errors


def moment_errors(times: np.ndarray, found: Moments, expected: Moments) -> dict[str, list[float]]:
    """The larger error of the two states at each time; mean and std in units of the true std."""
    errors: dict[str, list[float]] = {name: [] for name in MOMENTS}
    for time in times:
        ours, theirs = (m.values[np.abs(m.times - time).argmin()] for m in (found, expected))
        gap = np.abs(ours - theirs)
        gap[:, :2] /= np.where(theirs[:, 1:2] > 0, theirs[:, 1:2], np.nan)
        for name, value in zip(MOMENTS, gap.max(0), strict=True):
            errors[name].append(float(value))
    return errors


def all_errors(found: Evolution, grid: Grid, reference: Reference) -> dict[str, list[float]]:
    """Every measure at each snapshot that was reached. `max` is the largest error at a node."""
    largest = [np.abs(a - b).max() for a, b in zip(found.pdf, reference.pdf, strict=False)]
    return {
        **cell_errors(cell_probabilities(found.pdf, grid), reference),
        "max": [float(value) for value in largest],
        **moment_errors(found.times, found.moments, reference.moments),
    }
