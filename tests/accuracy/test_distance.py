import numpy as np
import pytest
from scipy.special import ndtr

from torchfpk.accuracy.distance import l1_distance

EDGES = np.linspace(-5.5, 5.5, 51)
PATHS = 50_000


def gaussian(axes, shift=0.0):
    moved, centred = np.diff(ndtr(EDGES - shift)), np.diff(ndtr(EDGES))
    return moved if axes == 1 else np.outer(moved, centred)


def estimates(found, truth):
    rng = np.random.default_rng(0)
    return np.array([l1_distance(found, rng.poisson(PATHS * truth), PATHS) for _ in range(20)])


@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize("shift", [0, 0.02, 0.06, 0.3])
def test_the_distance_of_two_gaussians_without_the_noise_of_the_histogram(axes, shift):
    exact = 2 * (2 * ndtr(shift / 2) - 1)
    errors = np.abs(estimates(gaussian(axes, shift), gaussian(axes)) - exact)
    assert np.mean(errors <= 0.01) >= 0.9


def test_an_error_of_short_waves_is_not_smoothed_away():
    truth = gaussian(2)
    found = truth * (1 + 0.1 * np.sin(5 * EDGES[1:]))
    assert np.mean(np.abs(estimates(found, truth) / np.abs(found - truth).sum() - 1) <= 0.3) >= 0.9


def test_mass_that_is_negative_or_where_no_path_goes_counts():
    truth = gaussian(2)
    found = truth.copy()
    found[2:6, 2:6], found[-6:-2, 2:6] = 0.003, -0.003
    assert estimates(found, truth) == pytest.approx(0.096, rel=0.2)
