from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm, vonmises

from tests.result import gaussians
from torchfpk import AccuracyWarning, InputError, load

pytestmark = pytest.mark.filterwarnings("error")
TIMES = np.arange(21) / 10
LAW = norm(gaussians.mean(TIMES)[:, :1], gaussians.std(TIMES)[:, :1])
CENTRE, SHARPNESS = 2.5, 4.0


def circular(x):
    return vonmises.pdf(x, SHARPNESS, CENTRE)


@pytest.fixture(scope="module")
def angle():
    """A von Mises law whose mass straddles the ends of the period."""
    found = gaussians.solution(points=(48, 33))
    nodes = np.linspace(-np.pi, np.pi, 97)[1::2]
    rows = np.tile(circular(nodes), (len(TIMES), 1))
    marginals = (rows, found.evolution.marginals[1])
    found = gaussians.changed(found, marginals=marginals, upward=(rows / 2, marginals[1]))
    found = gaussians.periodic(found, 0, nodes)
    return gaussians.wrap(gaussians.audited(found, tail_depth=1e-4))


def test_one_state_has_every_query():
    result = gaussians.wrap(gaussians.first_state(gaussians.solution(shifts=(0, 0))))
    np.testing.assert_allclose(result.density(2), result.marginal("x", 2), atol=1e-9)
    np.testing.assert_allclose(result.moments("x")["std"], LAW.std()[:, 0])
    np.testing.assert_allclose(result.exceedance("x", [1], side="above"), LAW.sf(1), rtol=1e-5)
    np.testing.assert_allclose(result.exceedance("x", [0], band=True), 1, rtol=1e-7)
    np.testing.assert_allclose(result.quantile("x", [0.9]), LAW.ppf(0.9), atol=1e-7)


def test_a_periodic_state_is_integrated_over_the_whole_period(angle):
    levels = np.array([-np.pi, -3.12, -1.0, 2.0, 3.1, np.pi])
    below = np.array([quad(circular, -np.pi, level, epsabs=1e-14)[0] for level in levels])
    for side, expected in (("below", below), ("above", 1 - below)):
        found = angle.exceedance("x", levels, side=side)[-1]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(angle.quantile("x", below[1:-1])[-1], levels[1:-1], atol=3e-5)
    with pytest.warns(AccuracyWarning, match="wrapped"):
        assert abs(angle.exceedance("x", 4)).max() < 1e-15


def test_a_periodic_level_is_the_same_after_a_turn(angle):
    levels = np.array([np.pi, -np.pi, 0.3, 0.3 + 4 * np.pi])
    np.testing.assert_allclose(angle.crossing_rate("x", levels)[0], circular(levels) / 2, 1e-6)


def test_the_tail_of_a_circle_is_where_its_density_is_low():
    found = gaussians.solution(points=(48, 33))  # as a circle, it is thinnest at its ends
    result = gaussians.wrap(gaussians.audited(gaussians.periodic(found, 0)))
    result.crossing_rate("x", np.ptp(found.axes[0]) * 48 / 47)
    with pytest.warns(AccuracyWarning, match="tail="):
        result.crossing_rate("x", 4)


def test_escaped_mass_counts_on_the_side_where_it_left():
    found = gaussians.solution()
    marginals = tuple(0.3 * marginal for marginal in found.evolution.marginals)
    escaped = np.tile([[0.1, 0.6], [0.7, 0]], (len(TIMES), 1, 1))
    result = gaussians.wrap(gaussians.changed(found, marginals=marginals, escaped=escaped))
    above, below = 0.6 + 0.3 * LAW.sf(0.5), 0.1 + 0.3 * LAW.cdf(-0.5)
    np.testing.assert_allclose(result.exceedance("x", [0.5], side="above"), above)
    np.testing.assert_allclose(result.exceedance("x", [-0.5], side="below"), below)
    np.testing.assert_allclose(result.exceedance("x", [0.5]), above + below)
    levels = result.quantile("x", [0.05, 0.25, 0.45, 0.9]).sel(time=2)
    np.testing.assert_allclose(levels, [-np.inf, 0, np.inf, np.inf], atol=1e-7)
    levels = result.quantile("v", [0.6, 0.85]).sel(time=2)
    np.testing.assert_allclose(levels, [-np.inf, 0.1], atol=1e-7)
    with pytest.warns(AccuracyWarning, match="escaped paths alone"):
        np.testing.assert_allclose(result.exceedance("x", 50), 0.7)


def test_crossing_rates_are_rices_integral():
    levels, spread = [-0.9, 0.37, 2.6], gaussians.std(1.0)
    shape = np.array([[1, gaussians.CORRELATION], [gaussians.CORRELATION, 1]])
    law = multivariate_normal(gaussians.mean(1.0), shape * np.outer(spread, spread))
    expected = [quad(lambda v, x=x: v * law.pdf([x, v]), 0, 9, epsabs=0)[0] for x in levels]
    result = gaussians.result()
    found = result.crossing_rate("x", levels)
    assert found.dims == ("time", "level")
    np.testing.assert_allclose(found.sel(time=1), expected, rtol=1e-5)
    assert result.crossing_rate("x", 0).dims == ("time",)
    with pytest.warns(AccuracyWarning, match="crossing rate is given as 0"):
        assert not result.crossing_rate("x", -5.01).any()


def test_the_band_of_a_crossing_rate():
    one, other = (gaussians.upward(0.5, TIMES, shift) for shift in (-0.01, 0.01))
    lower, upper = gaussians.result(shifts=(-0.01, 0.01)).crossing_rate("x", 0.5, band=True)
    np.testing.assert_allclose((upper + lower) / 2, (one + other) / 2)
    np.testing.assert_allclose((upper - lower) / 2, 12.7062047 * abs(one - other) / 2)


@pytest.mark.parametrize(
    ("change", "state", "message"),
    [
        (lambda found: found, "v", "v is the velocity of x"),
        (lambda found: replace(found, displacements=()), "x", "must be the other state, v"),
        (lambda found: gaussians.changed(found, upward=()), "x", "does not hold"),
        (gaussians.first_state, "x", "has one state"),
    ],
)
def test_a_crossing_rate_that_cannot_be_given(change, state, message):
    with pytest.raises(InputError, match=message):
        gaussians.wrap(change(gaussians.solution())).crossing_rate(state, 1)


def test_an_earlier_file_has_no_crossing_rates():
    with pytest.raises(InputError, match="written before"):
        load(gaussians.FORMAT_1).crossing_rate("x", 1)
