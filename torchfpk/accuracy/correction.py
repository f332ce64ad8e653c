"""The best density at one time from a histogram of plain paths, and the equation's if there is one.

There are three candidates: the equation's density as it is, that times a smooth factor, and a
spline of the paths alone. Akaike's criterion judges them by how they would fit new paths. The
equation's own is kept unless another is better by more than chance.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from torchfpk.accuracy.distance import l1_distance
from torchfpk.accuracy.logspline import SplineFit, deviance, fit_logspline
from torchfpk.grid import Grid
from torchfpk.references.metrics import along_axes, cell_probabilities, pooled, resample
from torchfpk.solver.start import RESOLVED

EQUATION, CORRECTED, PATHS = "the equation", "the equation corrected by paths", "paths alone"
_MASS_SLACK = 5e-4
_PARTS = 16  # of a bin, as its mass is shared among nodes that may be closer than the bins
_CHANCE = 12.0  # in Akaike's criterion
_RIPPLE = 5.0  # below this multiple of its most negative value, a density is not believed


@dataclass(frozen=True, eq=False)
class DensityEstimate:
    """A density that can be put on any grid over the box."""

    method: str
    at: Callable[[Grid], np.ndarray]
    masses: np.ndarray  # in the histogram's bins
    counts: np.ndarray
    samples: int
    spread: np.ndarray | None = None  # of `masses`, as draws
    penalties: dict[str, float] = field(default_factory=dict)  # a start for a like fit

    def sampling_error(self) -> float:
        """In L1: the fit's own uncertainty, and whatever in the counts it has failed to follow.

        The equation's density may also be wrong from cell to cell, which is the hardest error to
        see: it is allowed as much as would raise the counts' chi-square by a standard deviation.
        """
        counts = pooled(self.counts)
        error = misfit = l1_distance(pooled(self.masses), counts, self.samples)
        if self.spread is not None:
            error += float(np.mean([np.abs(pooled(draw)).sum() for draw in self.spread]))
        if self.method == PATHS:
            return error
        unseen = np.sqrt(2 / np.pi * np.sqrt(2 * np.count_nonzero(counts)) / self.samples)
        return max(error, float(np.hypot(misfit, unseen)))

    def grid_error(self, grid: Grid) -> float:
        """In L1: what is lost by holding the density at the nodes of a grid."""
        held = cell_probabilities(on_nodes(self, grid), grid, len(self.masses))
        return float(np.abs(pooled(held - self.masses)).sum())


def count_splines(samples: int, axes: int) -> int:
    """Per axis: more than the paths can resolve, so that the penalty sets the smoothness."""
    return min(round(7 * samples ** (1 / 8)), 64) * (3 if axes == 1 else 1)


def best_estimate(
    counts: np.ndarray,
    samples: int,
    grid: Grid,
    equation: np.ndarray | None = None,
    splines: int | None = None,
    like: DensityEstimate | None = None,
) -> DensityEstimate:
    """From the counts in equal bins over the box, and the equation's density on `grid`."""
    bins, guesses = len(counts), like.penalties if like else {}
    splines = splines or count_splines(samples, counts.ndim)
    fit = partial(fit_logspline, counts, splines, grid.periodic)
    if _narrowest(counts) < RESOLVED:
        return DensityEstimate(
            PATHS, partial(_deposited, counts / samples), counts / samples, counts, samples
        )

    alone = fit(penalty=guesses.get(PATHS))
    smooth = partial(_unblurred, alone, bins, samples)
    penalties = {PATHS: alone.penalty}
    best = DensityEstimate(
        PATHS, smooth, alone.expected / samples, counts, samples, alone.spread / samples, penalties
    )
    if equation is None:
        return best

    def believed(pdf: np.ndarray, instead: np.ndarray, unit: float) -> np.ndarray:
        floor = max(_RIPPLE * -equation.min(), 1e-12 * equation.max()) * unit
        doubt = 1 / (1 + (pdf.clip(0) / floor) ** 2)
        return pdf.clip(0) * (1 - doubt) + instead * doubt

    def patched(other: Grid) -> np.ndarray:
        return believed(resample(equation, grid, other), smooth(other), 1.0)

    def product(other: Grid) -> np.ndarray:
        return patched(other) * np.exp(factor.exponent(_places(other, bins)))

    masses = cell_probabilities(equation, grid, bins)
    base = believed(masses, best.masses, float(np.prod(np.diff(grid.bounds) / bins))) * samples
    factor = fit(base, guesses.get(CORRECTED))
    penalties[CORRECTED] = factor.penalty
    own, *others = (
        deviance(counts, expected) + 2 * freedom
        for expected, freedom in (
            (base, -_CHANCE / 2),
            (factor.expected, factor.freedom),
            (alone.expected, alone.freedom),
        )
    )
    if own <= min(others):
        # Where the equation was not believed, the base is not the equation's density.
        if np.abs(base - masses * samples).sum() > _CHANCE:
            return replace(best, method=CORRECTED, at=patched, masses=base / samples, spread=None)
        as_it_is = partial(resample, equation, grid)
        return replace(best, method=EQUATION, at=as_it_is, masses=masses, spread=None)
    if others[1] < others[0]:
        return best
    return replace(
        best,
        method=CORRECTED,
        at=product,
        masses=factor.expected / samples,
        spread=factor.spread / samples,
    )


def on_nodes(estimate: DensityEstimate, grid: Grid) -> np.ndarray:
    """The density at the nodes. One too sharp for them, or for their ends, keeps its mass."""
    pdf = estimate.at(grid)
    held = pdf.sum() * grid.cell_area
    return (
        pdf
        if abs(held - estimate.masses.sum()) < _MASS_SLACK
        else _deposited(estimate.masses, grid)
    )


def _places(grid: Grid, bins: int) -> list[np.ndarray]:
    """A grid's nodes, in bins."""
    return [(y - a) * bins / (b - a) for y, (a, b) in zip(grid.axes, grid.bounds, strict=True)]


def _unblurred(fit: SplineFit, bins: int, samples: int, grid: Grid) -> np.ndarray:
    """The density at the nodes. The fit is to its means over bins, which Sheppard's term undoes."""
    places = _places(grid, bins)
    middle, blur = fit.exponent(places), 1.0
    for axis, along in enumerate(places):
        for shift in (-0.25, 0.25):
            beside = fit.exponent([*places[:axis], along + shift, *places[axis + 1 :]])
            blur = blur + np.expm1((beside - middle).clip(-1, 1)) * 16 / 24
    volume = np.prod(np.diff(grid.bounds) / bins)
    return (
        fit.covers(places) * np.exp(middle.clip(max=80)) / np.maximum(blur, 0.5) / volume / samples
    )


def _deposited(masses: np.ndarray, grid: Grid) -> np.ndarray:
    """Share the mass of each bin between the nodes beside it."""
    matrices = []
    fine = grid.edges(tuple(2 * _PARTS * bins for bins in masses.shape))
    for axis, (nodes, edges) in enumerate(zip(grid.axes, fine, strict=True)):
        place = (edges[1::2] - nodes[0]) / grid.spacing[axis]
        left, bins = np.floor(place).astype(int), np.arange(len(place)) // _PARTS
        shares = np.zeros((len(nodes), masses.shape[axis]))
        for node, share in ((left, left + 1 - place), (left + 1, place - left)):
            np.add.at(shares, (node % len(nodes), bins), share / _PARTS)
        matrices.append(shares)
    return along_axes(masses, matrices) / grid.cell_area


def _narrowest(counts: np.ndarray) -> float:
    """The least standard deviation in any direction, in bins."""
    filled = np.nonzero(counts)
    if len(filled[0]) < 2:
        return 0.0
    covariance = np.atleast_2d(np.cov(filled, aweights=counts[filled], ddof=0))
    return float(np.sqrt(np.linalg.eigvalsh(covariance)[0].clip(0)))
