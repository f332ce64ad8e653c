from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from tests.result import gaussians
from torchfpk import AccuracyWarning, InputError, load
from torchfpk.solution import Check

TIMES = np.arange(21) / 10
SHIFTS = np.array([-0.03, 0.01, 0.05])
STUDENT = 4.302652729749  # the 97.5% point, with two degrees of freedom


def law(index, shift=0.0):
    return norm(gaussians.mean(TIMES)[:, index] + shift, gaussians.std(TIMES)[:, index])


@pytest.fixture(scope="module")
def result():
    return gaussians.result()


@pytest.fixture(scope="module")
def replicated():
    return gaussians.result(shifts=SHIFTS)


def test_density_marginals_and_moments(result):
    assert result.density().dims == ("time", "x", "v")
    peak = 1 / (2 * np.pi * 0.6 * 0.6 * np.sqrt(1 - 0.4**2)) * np.exp(-(0.1**2) / 0.36 / 0.84 / 2)
    assert float(result.density(2).sel(x=0, v=0)) == pytest.approx(peak)
    assert result.marginal("v").dims == ("time", "v")
    marginal = result.marginal("v", 0.1 + 0.2)
    np.testing.assert_allclose(marginal, norm.pdf(marginal["v"], 0.44, 0.515))
    assert float(result.moments("x")["std"].sel(time=1)) == pytest.approx(0.5)
    assert float(result.moments("v")["mean"].sel(time=1)) == pytest.approx(0.3)


def test_changing_what_is_returned_leaves_the_result_alone(result):
    result.density().values[:] = 0
    assert result.density().max() > 0.4


@pytest.mark.parametrize("level", [0.0, 0.37, 1.9, 2.83])
def test_exceedance_matches_the_gaussian_in_relative_terms(result, level):
    above, below = law(0).sf(level), law(0).cdf(-level)
    np.testing.assert_allclose(result.exceedance("x", level, side="above"), above, rtol=2e-5)
    np.testing.assert_allclose(result.exceedance("x", -level, side="below"), below, rtol=2e-5)
    np.testing.assert_allclose(result.exceedance("x", level), above + below, rtol=2e-5)


def test_several_levels_add_a_dimension(result):
    found = result.exceedance("v", [0.5, 1.1], side="above")
    assert found.dims == ("time", "level")
    np.testing.assert_allclose(found.sel(level=1.1), law(1).sf(1.1), rtol=1e-7)
    assert result.exceedance("v", 0.5).dims == ("time",)


@pytest.mark.parametrize(("level", "side"), [(6, "both"), (6, "above"), (-6, "below")])
def test_a_level_beyond_the_grid_warns(result, level, side):
    with pytest.warns(AccuracyWarning, match="wider bounds"):
        assert not result.exceedance("x", level, side=side).any()


def test_quantiles(result):
    wanted = np.array([1e-9, 0.05, 0.5, 0.9, 1 - 1e-9])
    found = result.quantile("x", wanted)
    assert found.dims == ("time", "probability")
    np.testing.assert_allclose(found, law(0).ppf(wanted[:, None]).T, atol=1e-7)
    np.testing.assert_allclose(result.quantile("v", 0.975), law(1).ppf(0.975), atol=1e-7)


def test_lost_mass_is_not_renormalised():
    found = gaussians.solution()
    marginals = tuple(0.9 * marginal for marginal in found.evolution.marginals)
    result = gaussians.wrap(replace(found, evolution=replace(found.evolution, marginals=marginals)))
    np.testing.assert_allclose(result.exceedance("x", 0), 0.9)


def interval(values):
    half = STUDENT * np.std(values, axis=0, ddof=1) / np.sqrt(3)
    return [np.mean(values, axis=0) - half, np.mean(values, axis=0) + half]


def test_bands(replicated):
    laws = [law(0, shift) for shift in SHIFTS]
    np.testing.assert_allclose(
        replicated.moments("x", band=True)["mean"], interval([each.mean() for each in laws])
    )
    np.testing.assert_allclose(
        replicated.marginal("x", band=True).sel(x=-0.5), interval([each.pdf(-0.5) for each in laws])
    )
    found = replicated.exceedance("x", 0.8, side="above", band=True)
    np.testing.assert_allclose(found, interval([each.sf(0.8) for each in laws]), rtol=1e-5)
    assert list(found["band"]) == ["lower", "upper"]


@pytest.mark.parametrize(
    "names",
    [
        ("mass", "pdf"),
        ("moment", "E"),
        ("mean", "mean_"),
        ("band", "level"),
        ("replicate", "dense_time"),
        ("state_index", "error_l1"),
        ("θ", "reference_pdf"),
        ("frames", "method"),
    ],
)
def test_any_names_for_the_states(names, replicated, tmp_path):
    found = gaussians.solution(shifts=SHIFTS, reference=True)
    gaussians.wrap(replace(found, names=names)).save(tmp_path / "named.nc")
    result = load(tmp_path / "named.nc")
    assert result.names == names
    assert result.density().dims == ("time", *names)
    np.testing.assert_array_equal(result.density(2), replicated.density(2))
    for name, plain in zip(names, "xv", strict=True):
        assert result.marginal(name, 1).dims == (name,)
        for read in (
            lambda r, state: r.marginal(state, band=True),
            lambda r, state: r.moments(state, band=True)["mean"],
            lambda r, state: r.exceedance(state, 1, band=True),
        ):
            np.testing.assert_array_equal(read(result, name), read(replicated, plain))
    assert result.summary["errors"] == {"l1": [0.01, 0.02]}
    assert result.summary["mass"] == pytest.approx([1, 1])


def test_warnings_hold_the_failure_and_the_failed_checks():
    found = gaussians.solution()
    bad = Check("moments", False, np.nan, 1.0, "Raise samples.")
    stopped = replace(found.evolution, status="diverged", failure="It diverged.")
    result = gaussians.wrap(replace(found, evolution=stopped, checks=(*found.checks, bad)))
    assert result.warnings == result.summary["warnings"] == ["It diverged.", "Raise samples."]
    assert result.summary["checks"][1]["value"] is None
    assert "diverged, 2 snapshot(s) on 41 x 33 points, 2 warning(s)" in repr(result)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.density(0.6), "nearest time is 0.5"),
        (lambda r: r.marginal("y"), "no state 'y'. Choose from: v, x"),
        (lambda r: r.marginal("x", band=True), "replicates=2"),
        (lambda r: r.exceedance("x", 1, band=True), "replicates=2"),
        (lambda r: r.exceedance("x", -1), "side='below'"),
        (lambda r: r.exceedance("x", 1, side="abov"), "Did you mean 'above'"),
        (lambda r: r.exceedance("x", np.nan), "finite number"),
        (lambda r: r.quantile("x", 95), "give 0.95"),
        (lambda r: gaussians.stopped(()).density(1), "before its first snapshot"),
    ],
)
def test_errors_name_the_remedy(result, ask, message):
    with pytest.raises(InputError, match=message):
        ask(result)
