import warnings

import numpy as np
import pytest
from scipy.optimize import brentq

import torchfpk
from tests.fitting.gaussian import MOTION, drawn, motion_law
from torchfpk import AccuracyWarning, InputError, fit
from torchfpk.fitting import search
from torchfpk.fitting.likelihood import Likelihood
from torchfpk.fitting.request import read_request

WHITE = MOTION.replace(params={"H": 0.5})
TIMES = np.arange(1.0, 401)
ROUGH, BROWNIAN, PERSISTENT = (drawn(*motion_law(TIMES, h), 2)[0] for h in (0.25, 0.5, 0.8))
WELL = WHITE.replace(drift=["mu*x - x^3"], params={"mu": 1, "sigma": 0.7}, initial={"mean": 1})


def quietly(*arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return fit(*arguments, **keywords)


@pytest.mark.parametrize(("length", "time"), [(1, 1), (1e-9, 1e5)])
def test_a_drift_and_a_sigma_are_those_of_the_closed_form_in_any_unit(length, time):
    count, steps = 30, np.diff(np.r_[0, BROWNIAN[:30]]) * length
    mu, sigma = steps.mean() / time, steps.std() / time**0.5
    model = WHITE.replace(params={"mu": 0, "sigma": 30 * sigma})
    fitted = quietly(
        model, {"x": (TIMES[:30] * time, steps.cumsum())}, ["mu", "sigma"], audit=False
    )
    errors = {"mu": sigma / (count * time) ** 0.5, "sigma": sigma / (2 * count) ** 0.5}
    assert fitted.errors == pytest.approx(errors, rel=0.01, abs=0)
    assert abs(fitted.params["mu"] - mu) < 0.02 * errors["mu"]
    assert abs(fitted.params["sigma"] - sigma) < 0.02 * errors["sigma"]

    def excess(ratio):
        return count * (2 * np.log(ratio) + ratio**-2 - 1) - 3.8415

    for limits, ends in ((fitted.lower, (0.3, 1)), (fitted.upper, (1, 3))):
        assert limits["sigma"] / sigma == pytest.approx(brentq(excess, *ends), abs=0.01)
    right = -count / 2 * (1 + np.log(2 * np.pi * steps.var()))
    assert fitted.aic == pytest.approx(4 - 2 * right, abs=1e-3)


def test_long_memory_is_found_and_white_noise_is_told_that_it_does_not_fit():
    data = {"x": (TIMES, PERSISTENT)}
    with pytest.warns(AccuracyWarning) as caught:
        white = fit(WHITE, data, ["mu", "sigma"], audit=False)
    assert any("correlated in time" in str(each.message) for each in caught)
    assert any("H above 1/2" in str(each.message) for each in caught)
    fitted = quietly(WHITE, data, ["mu", "sigma", "H"], audit=False)
    assert 0.65 < fitted.lower["H"] < 0.8 < fitted.upper["H"] < 0.92
    assert fitted.aic < white.aic - 50
    rough = quietly(MOTION, {"x": (TIMES, ROUGH)}, ["sigma", "H"], audit=False)
    assert 0.15 < rough.lower["H"] < 0.25 < rough.upper["H"] < 0.35


def test_parameters_that_cannot_be_told_apart_are_named():
    model = torchfpk.Model.from_dict(
        WHITE.to_dict() | {"drift": ["a*b"], "params": {"a": 1, "b": 2, "sigma": 1, "H": 0.5}}
    )
    with pytest.warns(AccuracyWarning, match="cannot tell 'a' and 'b' apart"):
        fitted = fit(model, {"x": (TIMES, BROWNIAN)}, ["a", "sigma", "b"], audit=False)
    assert fitted.params["a"] * fitted.params["b"] == pytest.approx(BROWNIAN[-1] / 400, abs=0.002)
    assert fitted.errors["a"] == fitted.upper["b"] == np.inf and fitted.errors["sigma"] < 0.1


def test_a_value_at_a_limit_stays_in_range_and_warns():
    with pytest.warns(AccuracyWarning) as caught:
        data, ranges = {"x": (TIMES, PERSISTENT)}, {"mu": [5, None]}
        model = WHITE.replace(params={"mu": 9})
        fitted = fit(model, data, ["mu", "sigma"], {"x": "eps"}, ranges=ranges, audit=False)
    assert "'mu' ends at its limit of 5. 'eps' ends at its limit of 0." in str(caught[0].message)
    assert fitted.lower["mu"] == 5 <= fitted.params["mu"] < fitted.upper["mu"] < 5.1
    assert fitted.lower["eps"] == 0 <= fitted.params["eps"] < fitted.upper["eps"] < 1


def test_an_error_that_has_sunk_into_rounding_is_still_at_its_limit():
    request = read_request(WHITE, {"x": (TIMES, PERSISTENT)}, ["sigma"], {"x": "eps"}, None)
    likelihood = Likelihood(request.model, request.records, request.sensors)
    found = search.score(likelihood, {"sigma": 1.6, "eps": 1e-12}, request.ranges)
    assert found.pinned.tolist() == [False, True] and found.gradient[1] < 0


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(search, "_MOST_STEPS", 1)
    with pytest.warns(AccuracyWarning) as caught:
        fit(WHITE.replace(params={"sigma": 1e4}), {"x": (TIMES, BROWNIAN)}, ["sigma"], audit=False)
    assert "did not converge" in str(caught[0].message)


def test_ctrl_c_keeps_the_best_so_far():
    calls = []

    def progress(stage, fraction):
        calls.append(stage)
        if len(calls) == 3:
            raise KeyboardInterrupt

    with pytest.raises(torchfpk.Interrupted) as stop:
        fit(
            WHITE.replace(params={"sigma": 100}),
            {"x": (TIMES, BROWNIAN)},
            ["sigma"],
            progress=progress,
        )
    assert stop.value.result.status == "interrupted" and 2 < stop.value.result.params["sigma"] < 50


def test_coarse_sampling_of_a_double_well_warns_and_fine_sampling_does_not():
    times = np.arange(1, 8001) / 10
    path = torchfpk.simulate(WELL, 1, times, path_dt=0.02)["x"][:, 0].numpy()
    start = WELL.replace(params={"mu": 2.5, "sigma": 0.3})
    unknown = start.replace(initial={"mean": 0, "cov": 100})
    fitted = quietly(unknown, {"x": (times[:600] - 0.1, path[:600])}, ["mu", "sigma"])
    assert fitted.lower["mu"] < 1 < fitted.upper["mu"] < 1.6
    assert fitted.lower["sigma"] < 0.7 < fitted.upper["sigma"] < 0.8
    with pytest.warns(AccuracyWarning) as caught:
        fit(start, {"x": (times[9::10], path[9::10])}, ["mu", "sigma"])
    assert any("sampling is too coarse" in str(each.message) for each in caught)


def test_a_jump_in_the_drift_does_not_shrink_the_errors():
    model = WELL.replace(drift=["-mu*sign(x)"])
    times = np.arange(1, 1001) / 50
    path = torchfpk.simulate(model, 1, times, path_dt=0.002)["x"][:, 0].numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        fitted = fit(model, {"x": (times, path)}, ["mu", "sigma"], audit=False)
    assert fitted.errors == pytest.approx({"mu": 0.7 / 20**0.5, "sigma": 0.7 / 2000**0.5}, rel=0.25)


RECORD = {"x": (TIMES, BROWNIAN)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": {"x": (TIMES[::-1], BROWNIAN)}}, "times must rise"),
        ({"data": {"x": (np.r_[1, TIMES[:-1]], BROWNIAN)}}, "times must rise"),
        ({"data": {"x": (TIMES - 5, BROWNIAN)}}, "Shift its times"),
        ({"model": WELL, "data": {"x": (TIMES + 1e12, BROWNIAN)}}, "Shift the record's times"),
        ({"data": {"x": (TIMES - 1, BROWNIAN)}}, "starts at the point 0"),
        ({"data": {"y": RECORD["x"]}}, "not a state"),
        ({"data": {"x": (TIMES[:5], BROWNIAN[:5])}}, "too few points"),
        ({"data": {"x": (TIMES, TIMES * np.nan)}}, "too few points"),
        ({"data": {"x": (TIMES, TIMES * np.inf)}}, "not finite"),
        ({"data": [RECORD, {"x": (TIMES, 0 * TIMES)}]}, r"data\[1\].x is constant"),
        ({"data": BROWNIAN}, "must map each observed state"),
        ({"params": ["sigm"]}, "Did you mean 'sigma'"),
        ({"params": {"sigma": 1}}, "must list the names"),
        ({"model": WHITE.replace(drift=[0]), "params": ["mu"]}, "no expression uses"),
        ({"model": WHITE.replace(drift=["sqrt(-1 - x^2)"])}, "undefined at 100%"),
        ({"model": WHITE.replace(params={"sigma": 0}), "params": ["mu"]}, "leaves no doubt"),
        ({"model": WELL.replace(initial={"mean": 0, "cov": 1e4})}, "start is so wide"),
        ({"error": {"x": -1}}, "0 or more"),
        ({"error": 0.1}, "error must map"),
        ({"ranges": {"sigma": [2, 3]}}, "inside that range"),
        ({"ranges": {"mu": [0, 1]}}, "not fitted"),
    ],
)
def test_bad_input_is_refused_before_any_search(changes, message):
    arguments = {"model": WHITE, "data": RECORD, "params": ["sigma"]} | changes
    with pytest.raises(InputError, match=message):
        fit(**arguments, progress=lambda *_: pytest.fail("the search began"))


def test_a_local_maximum_is_left():
    """A force's frequency has many, and the start is at another."""
    times = TIMES[:60] / 4
    mean, covariance = motion_law(times, 0.5, 0, 0.3)
    values = drawn(mean + 2 * np.sin(times), covariance)[0]
    model = WHITE.replace(drift=["2*cos(mu*t)"], params={"mu": 2.6, "sigma": 0.3})
    fitted = quietly(model, {"x": (times, values)}, ["mu", "sigma"], audit=False)
    assert fitted.params["mu"] == pytest.approx(1, abs=0.02)
