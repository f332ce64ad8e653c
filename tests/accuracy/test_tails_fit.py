import numpy as np
from scipy.stats import norm

from torchfpk.accuracy.tails_fit import smooth_densities

NODES = np.linspace(-8, 8, 41)
EDGES = np.linspace(-8, 8, 81)


def test_a_gaussian_is_recovered_from_weighted_points_far_into_its_tails():
    points = np.random.default_rng(0).normal(0, 2.2, 40_000)
    weights = norm.pdf(points) / norm.pdf(points, 0, 2.2) / len(points)
    masses, squares = (
        np.histogram(points, EDGES, weights=w)[0][None] for w in (weights, weights**2)
    )
    found = smooth_densities(EDGES, masses, squares, NODES)[0]
    reached = np.abs(NODES) <= 5.6
    np.testing.assert_allclose(found[reached], norm.pdf(NODES[reached]), rtol=0.15)


def test_a_point_or_nothing_has_no_fit():
    masses = np.zeros((2, 80))
    masses[0, 43] = 1
    assert np.isnan(smooth_densities(EDGES, masses, masses / 100, NODES)).all()
