"""How far a density is from a reference."""

import numpy as np
from scipy.interpolate import make_interp_spline

from torchfpk.solution import MOMENTS, Moments, Reference

CELLS = 100
TAIL_PATHS = 100  # a Monte Carlo cell with fewer paths is too noisy to judge by
TAIL_PROBABILITY = 5e-6  # nor is a cell judged below this, whatever the reference


def cell_probabilities(pdf: np.ndarray) -> np.ndarray:
    """From (..., n1, n2) at the nodes to integrals over CELLS x CELLS cells, per unit cell area."""

    def weights(points: int) -> np.ndarray:
        primitive = make_interp_spline(np.arange(points), np.eye(points), k=5).antiderivative()
        return np.diff(primitive(np.linspace(0, points - 1, CELLS + 1)), axis=0)

    return weights(pdf.shape[-2]) @ pdf @ weights(pdf.shape[-1]).T


def cell_errors(cells: np.ndarray, reference: Reference) -> dict[str, list[float]]:
    """L1 and tail error at each snapshot, from the probabilities (S, CELLS, CELLS).

    l1:   the summed absolute error of the probability in 50 x 50 cells
    tail: the worst |log10(found / reference)| over the cells of both marginals
    """
    threshold = max(TAIL_PROBABILITY, TAIL_PATHS / reference.samples if reference.samples else 0)
    errors: dict[str, list[float]] = {"l1": [], "tail": []}
    for found, expected in zip(cells, reference.cells, strict=False):
        coarse = (found - expected).reshape(CELLS // 2, 2, CELLS // 2, 2).sum((1, 3))
        ours, theirs = (np.r_[p.sum(0), p.sum(1)] for p in (found, expected))
        judged = theirs >= threshold
        decades = np.abs(np.log10(np.maximum(ours[judged], 1e-300) / theirs[judged]))
        errors["l1"].append(float(np.abs(coarse).sum()))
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


def all_errors(
    times: np.ndarray, pdf: np.ndarray, cell_area: float, moments: Moments, reference: Reference
) -> dict[str, list[float]]:
    """Every measure at each snapshot that was reached. `max` is the largest error at a node."""
    largest = np.abs(pdf - reference.pdf[: len(pdf)]).max(axis=(1, 2))
    return {
        **cell_errors(cell_probabilities(pdf) * cell_area, reference),
        "max": largest.tolist(),
        **moment_errors(times, moments, reference.moments),
    }
