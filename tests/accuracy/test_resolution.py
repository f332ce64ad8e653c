"""A density that is narrower than a cell is seen, at any snapshot."""

import warnings

import numpy as np
import pytest
from scipy.stats import norm

import torchfpk
from torchfpk import AccuracyWarning, Model
from torchfpk.accuracy.resolution import fine_errors
from torchfpk.grid import Grid

EARLY = 0.001
BROWNIAN = Model(
    state=["x"], drift=["0"], sigma=[[1]], hurst=0.5, initial={"mean": [0]}, snapshots=[EARLY, 100]
)


def solved(model, **settings):
    with warnings.catch_warnings(action="ignore"):
        return torchfpk.solve(model, **settings)


def true_error(result):
    """In L1 at the early snapshot, for the straight lines between the nodes."""
    pdf, x = result.dataset["pdf"][0], np.linspace(-2, 2, 40_001)
    return np.abs(np.interp(x, pdf["x"], pdf) - norm.pdf(x, scale=EARLY**0.5)).sum() * 1e-4


def test_the_audit_states_the_error_and_every_query_warns():
    result = solved(BROWNIAN)
    stated = result.summary["estimated_errors"]["l1"]
    assert stated == pytest.approx([true_error(result), 0], rel=0.1, abs=0.02)
    assert "model.replace(snapshots=[0.001])" in " ".join(result.warnings)
    for query, *arguments in [
        (result.exceedance, "x", 0.05),
        (result.quantile, "x", 0.8),
        (result.moments, "x"),
        (result.marginal, "x", EARLY),
        (result.density,),
    ]:
        with pytest.warns(AccuracyWarning, match="At t = 0.001 the density has detail"):
            query(*arguments)
    with warnings.catch_warnings(action="error"):
        result.density(100), result.marginal("x", 100)
        alone = torchfpk.solve(BROWNIAN.replace(snapshots=[EARLY]))  # the remedy
        assert alone.exceedance("x", 0.05)[-1] == pytest.approx(0.1138, rel=0.02)


@pytest.mark.parametrize(
    "settings", [{"tolerance": 0.02}, {"solver": "paths", "samples": 40_000, "replicates": 2}]
)
def test_paths_answer_where_the_grid_cannot(settings, tmp_path):
    solved(BROWNIAN, **settings).save(tmp_path / "result.nc")
    result, std = torchfpk.load(tmp_path / "result.nc"), EARLY**0.5
    with warnings.catch_warnings(action="error"):
        assert result.exceedance("x", 0.05).sel(time=EARLY) == pytest.approx(0.1138, rel=0.03)
        below = result.exceedance("x", 0.013, side="below").sel(time=EARLY)
        assert below == pytest.approx(norm.cdf(0.013 / std), abs=0.006)
        assert result.quantile("x", 0.93).sel(time=EARLY) == pytest.approx(1.476 * std, rel=0.02)
        assert result.moments("x")["std"].sel(time=EARLY) == pytest.approx(std, rel=0.01)
    assert result.summary["estimated_errors"]["l1"][0] == pytest.approx(true_error(result), rel=0.3)
    with pytest.warns(AccuracyWarning, match="too narrow"):
        result.density(EARLY)


def test_of_two_states_only_the_narrow_one_warns():
    free = {"state": ["x", "v"], "drift": ["v", "0"], "sigma": [[0], [0.73]], "points": 61}
    start = {"mean": [0, 0], "cov": [0, 0.81]}
    result = solved(BROWNIAN.replace(**free, initial=start, snapshots=[0.013, 2.1]))
    assert result.summary["estimated_errors"]["l1"][0] > 1.5
    with pytest.warns(AccuracyWarning, match="At t = 0.013"):
        result.moments("x")
    with warnings.catch_warnings(action="error"):
        result.moments("v")


@pytest.mark.parametrize("width", [0.011, 0.17])
def test_a_slanted_ridge_is_seen_though_both_marginals_are_right(width):
    grid, (along, across) = (
        Grid(((-6, 6),) * 2, (161, 161)),
        np.random.default_rng(0).normal(size=(2, 50_000)),
    )
    x, y = np.meshgrid(*grid.axes, indexing="ij")
    pdf = norm.pdf((x + y) / 2**0.5) * norm.pdf((x - y) / 2**0.5, scale=0.17)
    paths = np.array([along + width * across, along - width * across]) / 2**0.5
    u = np.linspace(-1, 1, 20_001)
    exact = np.abs(norm.pdf(u, scale=width) - norm.pdf(u, scale=0.17)).sum() * 1e-4
    assert fine_errors(pdf, grid, paths, 1.0).errors == pytest.approx([0, 0, exact], abs=0.05)


def test_two_narrow_peaks_are_seen_though_their_spread_is_wide():
    grid, random = Grid(((-5, 5),), (201,)), np.random.default_rng(0)
    paths = random.choice([-2.13, 1.71], (1, 20_000)) + 0.004 * random.normal(size=20_000)
    pdf = sum(norm.pdf(grid.axes[0], mean, 0.06) for mean in (-2.13, 1.71)) / 2
    assert fine_errors(pdf, grid, paths, 1.0).of_the_grid(0.05)[0] > 1.3
