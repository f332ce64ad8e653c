"""The solver's grid, and how it is chosen from the paths when the user leaves it out."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchfpk.derivatives import filled, functions
from torchfpk.errors import InputError
from torchfpk.paths.survey import Survey
from torchfpk.problem import Interval, Problem, System, View

TAIL_SIGMAS = 5.4  # how far out a Gaussian's box would reach
AUTO_POINTS = (81, 161)


@dataclass(frozen=True)
class Grid:
    """Uniform nodes on a box, end points included."""

    bounds: tuple[Interval, Interval]
    points: tuple[int, int]

    @property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linspace(*self.bounds[0], self.points[0]), np.linspace(
            *self.bounds[1], self.points[1]
        )

    @property
    def spacing(self) -> np.ndarray:
        return np.diff(self.bounds)[:, 0] / (np.array(self.points) - 1)

    @property
    def cell_area(self) -> float:
        return float(self.spacing.prod())

    def edges(self, cells: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """The edges of equal cells that tile the box."""
        return Grid(self.bounds, (cells[0] + 1, cells[1] + 1)).axes

    def mesh(self, device: torch.device) -> Tensor:
        """The nodes, (2, n1, n2) in float64.

        Those on the edge are moved inwards by a hair, so that y log(y) works on a box from 0.
        """
        axes = self.axes
        for axis, step in zip(axes, self.spacing, strict=True):
            axis[[0, -1]] += np.array([1e-9, -1e-9]) * step
        return torch.tensor(np.array(np.meshgrid(*axes, indexing="ij")), device=device)

    def narrowest(self, covariance: np.ndarray) -> np.ndarray:
        """The smallest standard deviation in any direction, in cells, of (..., 2, 2) matrices."""
        in_cells = covariance / np.outer(self.spacing, self.spacing)
        return np.sqrt(np.linalg.eigvalsh(in_cells)[..., 0].clip(0))


def pair_block(covariance: np.ndarray, pair: tuple[int, int]) -> np.ndarray:
    """The (..., 2, 2) part of (..., n, n) covariances."""
    return covariance[..., list(pair), :][..., list(pair)]


def choose_grid(problem: Problem, view: View, survey: Survey) -> Grid:
    """The user's bounds and points, with whatever is missing found from the paths."""
    for state in view.pair:
        if not (survey.high[:, state] > survey.low[:, state]).any():
            raise InputError(
                f"'{problem.system.names[state]}' is the same on every path, so it has no "
                "density. Give it noise or a starting variance; if its spread is below "
                "1e-7 of its size, use dtype=float64."
            )
    first, second = (
        given or _bounds(problem.system, survey, state)
        for given, state in zip(view.bounds, view.pair, strict=True)
    )
    if view.points:
        return Grid((first, second), view.points)

    # Aim at 2.5 cells per standard deviation from the first snapshot on, and 1.5 at the start.
    fewest, most = AUTO_POINTS
    coarse = Grid((first, second), (fewest, fewest))
    watched = survey.times >= min(time for time in problem.snapshots if time > 0) * (1 - 1e-9)
    width = coarse.narrowest(pair_block(survey.covariance[watched], view.pair)).min() / 2.5
    start = coarse.narrowest(pair_block(problem.system.initial.covariances, view.pair)).min() / 1.5
    if start * (most - 1) >= fewest - 1:
        width = min(width, start)
    cells = 20 * math.ceil((fewest - 1) / max(width, 1e-3) / 20)
    points = min(max(cells + 1, fewest), most)
    return Grid((first, second), (points, points))


def _bounds(system: System, survey: Survey, state: int) -> Interval:
    """Stretch the paths' range as far as a Gaussian sample's would have to be stretched."""
    stretch = max(1.15, TAIL_SIGMAS / -ndtri(0.25 / survey.samples))
    mean, low, high = survey.mean[:, state], survey.low[:, state], survey.high[:, state]
    return (
        _inside_domain(system, survey, state, low.min(), (mean + stretch * (low - mean)).min()),
        _inside_domain(system, survey, state, high.max(), (mean + stretch * (high - mean)).max()),
    )


def _inside_domain(system: System, survey: Survey, state: int, seen: float, wish: float) -> float:
    """`wish`, or the last value on the way to it from `seen` at which the equations are finite."""
    line = torch.linspace(seen, wish, 1001, dtype=torch.float64, device="cpu")
    states = [torch.full_like(line, mean) for mean in survey.mean[-1]]
    states[state] = line
    time = line.new_tensor(survey.times[-1])
    entries = [filled(e, line) for function in functions(system) for e in function(time, states)]
    reachable = int(torch.stack(entries).isfinite().all(0).cumprod(0).sum())
    return float(line[max(reachable - 1, 0)])
