import numpy as np
from scipy.stats import norm

from torchfpk.accuracy.tails_fit import smooth_densities

NODES = np.linspace(-8, 8, 41)
EDGES = np.linspace(-8, 8, 81)


def test_a_gaussian_is_recovered_from_weighted_points_far_into_its_tails():
    points = np.random.default_rng(0).uniform(-6.5, 6.5, 20_000)
    weights = norm.pdf(points) * 13 / len(points)
    masses, squares = (
        np.histogram(points, EDGES, weights=w)[0][None] for w in (weights, weights**2)
    )
    found = smooth_densities(EDGES, masses, squares, NODES)[0]
    reached = np.abs(NODES) <= 5.6
    np.testing.assert_allclose(found[reached], norm.pdf(NODES[reached]), rtol=0.1)
    assert found[0] == found[-1] == 0


def test_a_point_keeps_its_mass_and_nothing_gives_nothing():
    masses = np.zeros((2, 80))
    masses[0, 43] = 1
    point, nothing = smooth_densities(EDGES, masses, masses / 100, NODES)
    np.testing.assert_allclose([point.sum(), point @ NODES], np.array([1, 0.7]) / 0.4)
    assert not nothing.any()
