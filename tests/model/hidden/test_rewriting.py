"""Models with a fractional derivative or a delay, against answers that keep the whole past."""

import math

import numpy as np
import pytest
import torch

import torchfpk
from benchmarks import history
from benchmarks.past import NONLINEAR, distance, oscillator
from torchfpk import InputError, Model, first_passage, simulate, solve

pytestmark = pytest.mark.filterwarnings("error::torchfpk.AccuracyWarning")


def line(drift, end=4.0, **fields):
    given = {"sigma": [[1]], "hurst": 0.5, "initial": {"mean": [0]}, "snapshots": end} | fields
    return Model(state=["x"], drift=[drift], **given)


@pytest.mark.parametrize(
    ("model", "inverse"),
    [
        (oscillator("-0.5*caputo(x, 0.5) - x", 1, 0.7, 0, 5), lambda s: s * s + 0.5 * s**0.5 + 1),
        (
            oscillator("-9e3*caputo(x, 0.2) - 4e4*x", 1, 0.5, 0, 0.03),
            lambda s: s * s + 9e3 * s**0.2 + 4e4,
        ),
        (oscillator("-0.4*caputo(v, 0.3) - x", 1, 0.6, 0, 6), lambda s: s * s + 0.4 * s**1.3 + 1),
        (
            line("-x - 2*caputo(x, 0.6)", 1.5, sigma=lambda t, x: [[1.0]]),
            lambda s: s + 1 + 2 * s**0.6,
        ),
        (line("-x(t - 0.8)", 7, hurst=0.7), lambda s: s + np.exp(-0.8 * s)),
        (
            oscillator("-x(t - 0.02) - v(t - 0)", 1, 0.5, 0, 5),
            lambda s: s * s + s + np.exp(-0.02 * s),
        ),
    ],
)
def test_linear_systems_against_their_transfer_functions(model, inverse):
    hurst, (end,) = model.to_dict()["hurst"][0], model.problem.snapshots
    right = history.deviation(lambda s: 1 / inverse(s), hurst, end)
    assert solve(model, audit=False).moments("x")["std"][-1] == pytest.approx(right, rel=0.015)


@pytest.mark.parametrize("name", ["pendulum, saturating damper", "delayed cubic spring"])
def test_nonlinear_uses_against_the_whole_history(name):
    text, force, *numbers = NONLINEAR[name]
    result = solve(oscillator(text, *numbers))
    stated = result.summary["estimated_errors"]["l1"][-1]
    assert distance(result, history.oscillator(force, *numbers, 100, 20_000)) < math.hypot(
        stated, 0.03
    )
    assert any(
        check["name"] == "past" and check["value"] < 0.004 for check in result.summary["checks"]
    )


def test_the_past_of_a_random_start_is_that_start_and_nothing_hidden_comes_out():
    start = {"mixture": [{"weight": 1, "mean": [m], "cov": 0.01} for m in (-2, 3)]}
    model = line("-0.3*x(t - 2)", 2, sigma=[[1e-4]], initial=start)
    paths = simulate(model, 8, [0, 1.5], tangents=True)
    assert paths.states.shape == (2, 8, 1) and paths.tangents.shape == (2, 8, 1, 1)
    torch.testing.assert_close(paths["x"][1], paths["x"][0] * 0.55, rtol=0.01, atol=0)
    assert Model.from_dict(model.to_dict()).to_dict()["drift"] == ["-0.3*x(t - 2)"]


def with_order(order):
    return oscillator("-0.7*caputo(x, a) - x", 1, 0.5, 0, 5, params={"a": order})


def spread(order):
    return history.deviation(lambda s: 1 / (s * s + 0.7 * s**order + 1), 0.5, 5)


def test_first_passage():
    """A steep ramp in `of` leaves only the Gaussian value at the end."""
    passage = first_passage(with_order(0.45), "x + 60*(t - 5)", 4 * spread(0.45), 0.15)
    assert passage.lower.item() < math.erfc(4 / 2**0.5) / 2 < passage.upper.item()


def test_a_sensitivity_to_the_order_and_to_a_delay():
    right, order = (spread(0.46) - spread(0.44)) / 0.02, torch.tensor(0.45, requires_grad=True)
    result = solve(with_order(0.45), sensitivities="a", audit=False)
    assert result.moments("x", wrt="a")["std"][-1] == pytest.approx(right, rel=0.04)
    simulate(with_order(order), 8000, 5)["x"].std().backward()
    assert order.grad.item() == pytest.approx(right, rel=0.07)
    tau = torch.tensor(0.8, requires_grad=True)
    simulate(line("-x(t - tau)", params={"tau": tau}), 8000, 4)["x"].std().backward()
    after, before = (
        history.deviation(lambda s, t=t: 1 / (s + np.exp(-t * s)), 0.5, 4) for t in (0.81, 0.79)
    )
    assert tau.grad.item() == pytest.approx((after - before) / 0.02, rel=0.07)


def test_a_fit_of_the_order_and_a_forecast():
    times = np.linspace(0.3, 180, 600)
    record = simulate(with_order(0.4), 1, times, 2, path_dt=0.05)["x"][:, 0].numpy()
    record = record + 0.05 * np.random.default_rng(0).standard_normal(600)
    data = {"x": {"times": times, "values": record}}
    fitted = torchfpk.fit(with_order(0.75), data, ["a"], {"x": 0.05}, audit=False)
    assert abs(fitted.params["a"] - 0.4) < 3 * fitted.errors["a"] < 0.25
    ahead = fitted.forecast([0.3], solver="paths", samples=4000, audit=False).moments("x")
    assert ahead["mean"][-1] == pytest.approx(2 * record[-1] - record[-2], abs=0.4)


def test_a_fit_of_a_delay():
    times, model = np.linspace(0.25, 100, 400), line("-0.9*x(t - tau)", params={"tau": 1.2})
    record = simulate(model, 1, times, path_dt=0.05)["x"][:, 0].numpy()
    start = model.replace(params={"tau": 0.7})
    fitted = torchfpk.fit(start, {"x": (times, record)}, ["tau"], audit=False)
    assert abs(fitted.params["tau"] - 1.2) < 3 * fitted.errors["tau"] < 0.4


def test_a_released_name_keeps_its_meaning():
    signal = {"caputo": {"times": [0, 4], "values": [1, 1]}}
    for model in (line("-caputo*x", params={"caputo": 2}), line("caputo - x", signals=signal)):
        assert model.problem.system.hidden is None


@pytest.mark.parametrize(
    ("drift", "fields", "words"),
    [
        ("x(t + 1)", {}, "constant and not negative"),
        ("x(t - x)", {}, "constant and not negative"),
        ("x(t/2)", {}, "constant and not negative"),
        ("x(1 + x)", {}, "For a product"),
        ("caputo(x, 1)", {}, "above 0 and below 1"),
        ("caputo(x, x)", {}, "above 0 and below 1"),
        ("caputo(2*x, 0.5)", {}, "a state and an order"),
        ("caputo(x(t - 1), 0.5)", {}, "a state and an order"),
        ("caputo(x)", {}, "a state and an order"),
        ("-x - caputo(x, 0.5)^3", {}, "only be added"),
        ("-x + 9*caputo(x, 0.9)", {}, "Check the sign"),
        ("-x", {"sigma": [["x(t - 1)"]]}, "only the drift"),
        ("-sin(x(t - 1))", {"periodic": {"x": "2*pi"}}, "out of periodic"),
        ("-900*x + x(t - 1)", {}, "fewer periods"),
        ("caputo(x, 0.5)", {"params": {"caputo": 1}}, "not a function"),
    ],
)
def test_what_is_not_allowed(drift, fields, words):
    with pytest.raises(InputError, match=words):
        line(drift, **fields)
