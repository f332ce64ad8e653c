import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from torchfpk.accuracy.cumulative import LowerTail


def below(nodes, density, levels):
    return LowerTail(nodes, density[None]).probability(np.array(levels, dtype=float))[0]


def test_gaussian_keeps_its_relative_accuracy_far_into_the_tail():
    nodes, levels = np.linspace(-20, 20, 41), [-14.3, -8.77, -3.1, 0.0, 0.49, 5.2]
    np.testing.assert_allclose(below(nodes, norm.pdf(nodes), levels), norm.cdf(levels), rtol=1e-5)


def test_order_is_six_for_a_density_whose_logarithm_is_no_polynomial():
    def density(x):
        return np.exp(np.sin(2 * x) - x * x / 2)

    levels = np.linspace(-3, 3, 23)
    exact = [quad(density, -8, level, epsabs=0, epsrel=1e-13)[0] for level in levels]
    errors = []
    for points in (81, 161):
        nodes = np.linspace(-8, 8, points)
        errors.append(np.abs(below(nodes, density(nodes), levels) / exact - 1).max())
    assert errors[0] < 2e-5
    assert np.log2(errors[0] / errors[1]) == pytest.approx(6, abs=0.25)


def test_noise_in_the_far_tail_is_not_amplified():
    nodes = np.linspace(-10, 10, 61)
    noise = 1e-12 * np.random.default_rng(0).choice([-1, 1e-9, 1, 0], 61)
    levels = np.linspace(-10, -5, 200)
    found = below(nodes, norm.pdf(nodes) + noise, levels)
    assert (np.abs(found - norm.cdf(levels)) < 5e-12 + 1e-3 * norm.cdf(levels)).all()


def test_a_zero_at_the_edge_leaves_the_cells_inside_it_exact():
    nodes = np.linspace(-8, 8, 21)
    density = norm.pdf(nodes)
    density[0] = 0
    found = below(nodes, density, [-7.2, -6.7])
    assert found[1] - found[0] == pytest.approx(norm.cdf(-6.7) - norm.cdf(-7.2), rel=1e-8, abs=0)


@pytest.mark.parametrize("width", [0.01, 0.3, 0.6, 0.75])
def test_a_spike_keeps_its_mass(width):
    nodes = np.arange(-10.0, 11)
    density = norm.pdf(nodes, scale=width)
    found = below(nodes, density / density.sum(), [0, 10])
    np.testing.assert_allclose(found, [0.5, 1], rtol=1e-4)


def test_negative_values_are_not_clipped():
    density = np.array([0, -0.1, 0, 0, 0.5, 0.6, 0, 0])
    np.testing.assert_allclose(below(np.arange(8.0), density, [2, 7]), [-0.1, 1.0])


def test_a_level_that_the_mass_never_reaches_is_nan():
    nodes = np.linspace(-8, 8, 33)
    levels = LowerTail(nodes, 0.4 * norm.pdf(nodes)[None]).level(np.array([0.1, 0.5]))
    np.testing.assert_allclose(levels, [[norm.ppf(0.25), np.nan]], rtol=1e-9)
