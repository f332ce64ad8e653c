import numpy as np
import pytest
from scipy.stats import norm, vonmises

from torchfpk.accuracy.correction import CORRECTED, EQUATION, PATHS, best_estimate, on_nodes
from torchfpk.grid import Grid
from torchfpk.references.metrics import cell_probabilities

GRID = Grid(((-3, 3), (-3, 3)), (81, 81))
X, Y = np.meshgrid(*GRID.axes, indexing="ij")


def normalised(pdf):
    return pdf / pdf.sum() / GRID.cell_area


RING = normalised(np.exp(-((X**2 + Y**2 - 1.5) ** 2)))


def estimate(truth, samples, equation=None, grid=GRID, bins=100):
    expected = cell_probabilities(truth, grid, bins).clip(0) * samples
    return best_estimate(np.random.default_rng(1).poisson(expected), samples, grid, equation)


def l1(found, truth, grid=GRID):
    return np.abs(on_nodes(found, grid) - truth).sum() * grid.cell_area


def test_paths_alone_converge_and_know_their_error():
    few, many = (estimate(RING, samples) for samples in (10**4, 10**6))
    assert l1(many, RING) < l1(few, RING) / 4 < 0.015
    for found in (few, many):
        assert found.method == PATHS
        assert 0.9 < found.sampling_error() / l1(found, RING) < 1.7


def test_the_blur_of_the_bins_is_undone():
    """Bins half as wide as this Gaussian add 2% to its variance, which is 0.015 in L1."""
    sharp = normalised(np.exp(-(X**2 + Y**2) / (2 * 0.24**2)))
    assert l1(estimate(sharp, 10**7, bins=50), sharp) < 0.003


def test_a_right_density_is_left_exactly_as_it_is():
    found = estimate(RING, 200_000, RING)
    assert found.method == EQUATION
    np.testing.assert_array_equal(on_nodes(found, GRID), RING)


def test_ripples_in_the_tails_are_mended_without_harm_to_the_bulk():
    rippled = RING + 1e-5 * np.sin(15 * X)
    found = estimate(RING, 200_000, rippled)
    assert on_nodes(found, GRID).min() >= 0
    assert l1(found, RING) <= np.abs(rippled - RING).sum() * GRID.cell_area


def test_a_smooth_error_is_mended_with_less_error_than_paths_alone_have():
    found = estimate(RING, 200_000, normalised(RING * np.exp(0.1 * X)))
    assert found.method == CORRECTED
    assert l1(found, RING) < 0.7 * l1(estimate(RING, 200_000), RING)


def test_a_density_that_is_no_help_is_dropped():
    found = estimate(RING, 200_000, RING * (1 + 0.5 * np.sin(20 * X)) - 0.01)
    assert found.method == PATHS and on_nodes(found, GRID).min() >= 0


def test_a_periodic_density_has_no_seam():
    circle = Grid(((-np.pi, np.pi),), (64,), (0,))
    truth = vonmises.pdf(circle.axes[0], 2, loc=3)
    assert l1(estimate(truth, 10**6, grid=circle, bins=1000), truth, circle) < 0.004


def test_a_density_narrower_than_the_grid_keeps_its_mass_and_mean():
    line = Grid(((0, 1),), (21,))
    counts = np.rint(1e6 * np.diff(norm.cdf(np.linspace(0, 1, 1001), 0.512, 0.004)))
    masses = on_nodes(best_estimate(counts, 10**6, line), line) * line.cell_area
    assert [masses.sum(), masses @ line.axes[0]] == pytest.approx([1, 0.512], abs=1e-4)
