"""The error that hides within a cell, as when an early snapshot is narrower than the grid.

Equal cells over the box see nothing that is finer than they are. Cells that each hold the same
share of the paths have no scale of their own, so they see a narrow density, narrow peaks or an
edge, wherever those are. The L1 error in such cells along any one direction is a lower bound on
that of the density. The directions are the states, and that across a thin slanted ridge.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from torchfpk.accuracy.counted import UNRESOLVED
from torchfpk.accuracy.cumulative import LowerTail
from torchfpk.grid import Grid
from torchfpk.references.metrics import L1_CELLS, cell_probabilities, marginal
from torchfpk.solution import Check

_CELLS = 32
_SIGMAS = 5.0  # by which chi-square must pass its mean, for an error to count
_PARTS = 4  # of a grid's cell along each axis, as its mass is projected across a ridge

_Cumulative = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class FineErrors:
    """L1 errors of one density along the first state, the second, and across a ridge."""

    errors: np.ndarray  # (3,); 0 where the paths show none
    too_narrow: np.ndarray  # (3,); whether the grid is the cause, whatever is put on it

    def above(self, limit: float) -> np.ndarray:
        """The errors, with 0 for those within a limit."""
        return self.errors * (self.errors > limit)

    def of_the_grid(self, limit: float) -> np.ndarray:
        """The same, with 0 also for those that another density on this grid would not have."""
        return self.above(limit) * self.too_narrow


def fine_errors(pdf: np.ndarray, grid: Grid, paths: np.ndarray, time: float) -> FineErrors:
    """From a density at the nodes, and some paths (axes, N). A start at a point has no density."""
    errors, too_narrow, samples = np.zeros(3), np.zeros(3, bool), paths.shape[1]
    low, high = np.array(grid.bounds).T[:, :, None]
    inside = paths[:, ((paths >= low) & (paths <= high)).all(0)]
    if inside.shape[1] < 2 * _CELLS or (time == 0 and not np.ptp(inside, axis=1).all()):
        return FineErrors(errors, too_narrow)
    for axis, (nodes, step) in enumerate(zip(grid.axes, grid.spacing, strict=True)):
        density = marginal(pdf, axis) * grid.cell_area / step
        below = LowerTail(nodes, density[None], axis in grid.periodic).probability
        errors[axis], too_narrow[axis] = _along(inside[axis], samples, below, step)
    if (across := _ridge(inside, grid)) is not None:
        places = across @ ((inside - low) / grid.spacing[:, None])
        errors[2], too_narrow[2] = _along(places, samples, _projected(pdf, grid, across), 1.0)
    return FineErrors(errors, too_narrow)


def _along(places: np.ndarray, samples: int, below: _Cumulative, step: float) -> tuple[float, bool]:
    """The error of a distribution function, and whether nodes `step` apart are its cause.

    They are if the paths' own law, known at every second node, has half as much error.
    """
    places = np.sort(places)
    ranks = np.linspace(0, len(places) - 1, _CELLS + 1).astype(int)
    edges = np.unique([np.nextafter(places[0], -np.inf), *places[ranks[1:]]])
    shares = np.diff(np.searchsorted(places, edges, "right")) / samples

    def distance(cumulative: np.ndarray) -> float:
        gaps = np.diff(cumulative.ravel(), prepend=0, append=len(places) / samples)
        beyond, gaps = abs(gaps[0]) + abs(gaps[-1]), gaps[1:-1] - shares
        if samples * (gaps**2 / shares).sum() < len(gaps) + _SIGMAS * np.sqrt(2 * len(gaps)):
            return 0.0
        noise = np.sqrt(2 / np.pi * shares * (1 - shares) / samples).sum()
        return float(np.sqrt(max((np.abs(gaps).sum() + beyond) ** 2 - noise**2, 0)))

    if not (error := distance(below(edges))):
        return 0.0, False
    nodes = 2 * step * (np.arange(np.ptp(places) / step / 2 + 5) - 2.25)
    held = CubicSpline(nodes, np.searchsorted(places - places[0], nodes) / samples)
    return error, distance(held(edges - places[0])) > error / 2


def _ridge(paths: np.ndarray, grid: Grid) -> np.ndarray | None:
    """The direction, in nodes, in which the paths are thinner than a cell and than either state."""
    if len(paths) < 2:
        return None
    covariance = np.cov(paths / grid.spacing[:, None])
    (thinnest, _), directions = np.linalg.eigh(covariance)
    thin = thinnest < min((max(grid.points) / L1_CELLS) ** 2, covariance.diagonal().min() / 4)
    return directions[:, 0] if thin else None


def _projected(pdf: np.ndarray, grid: Grid, direction: np.ndarray) -> _Cumulative:
    """The distribution function along a direction, in nodes from the corner of the box."""
    cells = _PARTS * max(grid.points)
    sizes = np.diff(grid.bounds)[:, 0] / grid.spacing / cells * direction
    places = np.add.outer(*np.outer(sizes, np.arange(cells) + 0.5))
    masses, edges = np.histogram(places, 16 * cells, weights=cell_probabilities(pdf, grid, cells))
    masses = gaussian_filter1d(masses, np.hypot(*sizes) / 2 / (edges[1] - edges[0]))
    return lambda levels: np.interp(levels, edges[1:], masses.cumsum())


def unresolved_errors(found: list[np.ndarray]) -> dict[str, list[float]]:
    """At each snapshot, by the keys of a solution's estimated errors. Most solutions have none."""
    errors = np.transpose(found)
    return {key: row.tolist() for key, row in zip(UNRESOLVED, errors, strict=True) if row.any()}


def narrow_check(
    unresolved: dict[str, list[float]], times: np.ndarray, limit: float, counted: bool
) -> Check:
    """The warning for those errors. `counted` says that the paths answer in the grid's place."""
    errors = np.max(list(unresolved.values()), axis=0)
    worst, listed = int(errors.argmax()), [f"{time:.4g}" for time in times[errors > 0]]
    when = ", ".join(listed) if len(listed) < 5 else f"{listed[0]} and {len(listed) - 1} more times"
    message = (
        f"At t = {when} the density has detail that is too narrow for the grid, and an L1 "
        f"error of up to {errors[worst]:.2g}. "
    )
    if counted:
        message += "Its probabilities, quantiles and moments are counted from the paths instead. "
    elif set(unresolved) != {UNRESOLVED[2]}:
        message += "For probabilities, quantiles and moments use solver=paths with samples=100000. "
    if set(unresolved) == {UNRESOLVED[2]}:
        message += "It is a thin ridge: for its density, make the distance from it a state."
    elif 0 < times[worst] < times[-1]:
        message += (
            "For the density, give it a grid of its own, with "
            f"model.snapshots=[{times[worst]:.10g}] and model.bounds=null."
        )
    else:
        message += (
            "For the density, raise grid.points, to 2001 at the most. If it has shrunk with time, "
            "ask for that snapshot alone with solver=paths and model.bounds close around it. If it "
            "is sharp at an edge of a state's range, solve for a logarithm of that state."
        )
    return Check("narrow", False, float(errors[worst]), limit, message)
