import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.stats import norm

import torchfpk
from torchfpk import Model

pytestmark = pytest.mark.filterwarnings("ignore::torchfpk.AccuracyWarning")


def line(drift, sigma, **fields):
    fields = {"hurst": 0.5, "snapshots": 1, "initial": {"mean": [0], "cov": 0.1}} | fields
    return Model(state=["x"], drift=[drift], sigma=[[sigma]], **fields)


def check(result):
    return next(check for check in result.summary["checks"] if check["name"] == "tail")


def assert_right(result, state, levels, exact, side="above"):
    """To 25%, with a little room for a draw that is more than two standard errors out."""
    found = result.exceedance(state, levels, side=side)[-1]
    assert np.abs(np.log(found / exact)).max() < 0.3


@pytest.fixture(scope="module")
def growth():
    """log x is Gaussian, and y is x's noise once more, with some of its own."""
    model = Model(
        state=["x", "y"],
        drift=[0, 0],
        sigma=[["0.25*x", 0], [1, 1]],
        hurst=0.75,
        initial={"mean": [1, 0], "cov": [0, 0.1]},
        snapshots=1,
        bounds={"x": [0.4, 2.2]},
        points=41,
    )
    return torchfpk.solve(model, solver="paths", tail=1e-5, audit=False, replicates=2, path_dt=0.05)


def test_both_tails_of_both_states_are_right_beyond_the_bounds_that_were_given(growth):
    exact = np.geomspace(1e-1, 1e-5, 5)
    for sign, side in ((1, "above"), (-1, "below")):
        assert_right(growth, "x", np.exp(0.25 * sign * norm.isf(exact)), exact, side)
        assert_right(growth, "y", 2.1**0.5 * sign * norm.isf(exact), exact, side)
    assert check(growth)["passed"]
    assert "bounds of x were widened" in check(growth)["message"]
    assert growth.summary["estimated_errors"]["tail_depth"][0] <= 1e-5


def test_the_joint_density_its_marginals_and_its_moments_agree(growth):
    pdf = growth.density(1)
    assert pdf.min() >= 0
    assert growth.dataset["marginal_1"].min() >= 0
    weights = pdf / pdf.sum()
    marginal = pdf.sum("y") * np.diff(pdf["y"])[0]
    np.testing.assert_allclose(growth.marginal("x", 1), marginal, rtol=1e-9)
    assert growth.moments("x")["mean"][-1] == pytest.approx(float((weights * pdf["x"]).sum()))
    far = weights.sel(x=slice(np.e, None))  # where x's noise is above 4, with a mean of 4.23
    assert (far * pdf["y"]).sum() / far.sum() == pytest.approx(4.23, abs=0.25)


def test_the_bands_of_replicates_hold_the_error_of_the_rare_paths(growth):
    lower, upper = growth.exceedance("x", np.e, side="above", band=True)[:, -1].values
    assert upper - lower > 1e-3 * norm.sf(4)


def test_a_stop_is_resolved_where_the_grid_was_too_coarse():
    model = line("-2*x - 40*max(x - 1, 0)", 1, snapshots=2.5, points=21, bounds=[[-3, 3]])
    result = torchfpk.solve(model, tail=1e-5, audit=False, path_dt=0.005)
    x = np.linspace(3, -3, 6001)
    beyond = -cumulative_trapezoid(np.exp(-2 * x**2 - 40 * (x - 1).clip(0) ** 2), x, initial=0)
    exact = np.geomspace(1e-2, 1e-5, 4)
    assert_right(result, "x", np.interp(exact, beyond / beyond[-1], x), exact)
    assert "The grid has" in check(result)["message"]


def test_escapes_too_rare_for_plain_paths_are_counted():
    # dx = x^2 dt from x0 ends at t = 1 / x0, and is beyond 1 if x0 is beyond 1/2.
    model = line("x^2", 0, initial={"mean": [0], "cov": 0.22**2})
    result = torchfpk.solve(model, solver="paths", tail=1e-6, audit=False)
    assert_right(result, "x", [1, 2], norm.sf(np.array([1 / 2, 2 / 3]) / 0.22))
    assert check(result)["passed"]
    assert norm.sf(1 / 0.22) / 1.3 < result.summary["escaped"][0] < norm.sf(2 / 3 / 0.22)


def test_a_depth_that_is_not_reached_fails_the_check():
    model = line("3*x", 0)  # which four of Heun's steps fall far short of
    result = torchfpk.solve(model, solver="paths", tail=1e-4, audit=False, path_dt=0.25)
    assert not check(result)["passed"]
    assert "smaller path_dt=" in check(result)["message"]
    assert result.summary["estimated_errors"]["tail_depth"][0] > 1e-4


def test_ctrl_c_among_the_rare_paths_keeps_the_density():
    def progress(stage, done):
        if stage == "rare paths" and done:
            raise KeyboardInterrupt

    with pytest.raises(torchfpk.Interrupted) as stop:
        torchfpk.solve(line("-x", 1), tail=1e-8, audit=False, progress=progress)
    assert stop.value.result.dataset["mass"][-1] == pytest.approx(1, abs=1e-3)
    assert not check(stop.value.result)["passed"]
