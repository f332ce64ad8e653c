"""First passage over long horizons, mean times and competing events, against known answers."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import torchfpk
from torchfpk import AccuracyWarning, InputError, Model, first_passage
from torchfpk.cli.passage import main
from torchfpk.model.model import read_expression
from torchfpk.pipeline.horizon import Question, by_rate, first_plan
from torchfpk.settings import PathOptions, Settings

pytestmark = pytest.mark.filterwarnings("error::torchfpk.AccuracyWarning")


def line(drift, sigma=1.0, start=0.0, end=1.0, **fields):
    given = {"hurst": 0.5, "initial": {"mean": [start]}, "snapshots": end} | fields
    return Model(state=["x"], drift=drift if callable(drift) else [drift], sigma=[[sigma]], **given)


def pontryagin(potential, sigma, start, level, lowest=-4.0):
    x = np.linspace(lowest, level, 20_001)
    weight = np.exp(2 * potential(x) / sigma**2)
    inner = cumulative_trapezoid(1 / weight, x, initial=0) * weight * 2 / sigma**2
    total = cumulative_trapezoid(inner, x, initial=0)
    return total[-1] - np.interp(start, x, total)


def method(passage):
    return passage.summary["statistics"].get("method", "")


def holds(passage, right):
    return ((passage.lower <= right) & (right <= passage.upper)).all()


def test_a_rate_gives_any_horizon_and_its_gradient():
    unit = 3e-7
    times, levels = np.array([[2e3], [7e4], [3e9]]), [2.7, 3.6]

    def chance(k):
        return -np.expm1(-times / [pontryagin(lambda x: k * x**2 / 2, 1, 0, a) for a in levels])

    model = line(f"-k*x/{unit}", unit**-0.5, end=times[:, 0] * unit, params={"k": 1.1})
    passage = first_passage(model, "x", levels, 0.15, sensitivities="k")
    assert passage.summary["statistics"]["simulated_until"] < 40 * unit
    np.testing.assert_allclose(passage.probability, chance(1.1), rtol=0.3)
    slope = (chance(1.101) - chance(1.099)) / 0.002
    np.testing.assert_allclose(passage.gradient[0], slope, rtol=0.4, atol=0.1)


def test_crossings_in_clumps_count_once():
    """Rice's rate gives 0.62 here. The right value is that of the paths run to the end."""
    fields = {"sigma": [[0], [0.4]], "hurst": 0.5, "initial": {"mean": [0, 0]}, "snapshots": 550}
    model = Model(state=["x", "v"], drift=["v", "-0.08*v - x"], **fields)
    short, whole = (first_passage(model, "x", 3, 0.15, extrapolate=e) for e in (True, False))
    assert "rate" in method(short) and "whole run" in method(whole)
    assert short.probability.item() == pytest.approx(whole.probability.item(), rel=0.15)
    assert short.upper.item() < 0.55


HIDDEN = {  # what a second state y does, and how it starts
    "a clock": ("1e-3", 0, {"mean": [0, 0]}),
    "a random constant": (0, 0, {"mean": [0, 0], "cov": [0, 0.1]}),
    "a rare constant": (
        0,
        0,
        {"mixture": [{"weight": 1, "mean": [0, 0]}, {"weight": 0.02, "mean": [0, 0.4]}]},
    ),
    "a well that is seldom entered": ("-20*y*(y - 0.5)*(y - 1)", 0.28, {"mean": [0, 0]}),
}


@pytest.mark.parametrize("case", HIDDEN)
def test_a_slow_state_forbids_a_rate(case):
    drift, sigma, start = HIDDEN[case]
    fields = {"sigma": [[1, 0], [0, sigma]], "hurst": 0.5, "initial": start, "snapshots": 130}
    model = Model(state=["x", "y"], drift=["-x + y", drift], **fields)
    plan = first_plan(model.problem, Settings(solver="paths", paths=PathOptions(0.05)))
    question = Question(read_expression(model, "x", "of"), np.array([3.6]), 0.3, 10**8)
    assert "short run" in by_rate(plan, question, 130)


@pytest.mark.parametrize(
    ("model", "of", "words"),
    [
        (line("-x + 3*(400 < t < 403)", end=500), "x", "changes with time"),
        (line("-x", end=500), "x + (t > 450)", "changes with time"),
        (
            line(lambda t, x: [-x + 3.0 * ((t > 100) & (t < 103))], end=110),
            "x",
            "changes with time",
        ),
        (line(lambda t, x: [-x], end=500), "x", "follow from the rate"),
        (line("-x", end=500, hurst=0.75), "x", "long memory"),
    ],
)
def test_what_may_be_extrapolated(model, of, words):
    assert words in method(first_passage(model, of, 2.2, 0.4, path_dt=0.25))


def test_a_run_too_long_to_simulate_warns_or_is_refused():
    with pytest.warns(AccuracyWarning, match="long memory"):
        passage = first_passage(line("-x", end=1e9, hurst=0.7), "x", 4.5, 0.5, path_dt=0.3)
    assert passage.upper.item() == 1 and passage.lower.item() < 1e-3
    with pytest.raises(InputError, match="changes with time"):
        first_passage(line("-x + sin(t)", end=1e9), "x", 6, 0.5, path_dt=0.3)


def test_mean_times_from_common_to_very_rare():
    levels = [-1.3, -0.8, 0.3]
    model = line("1.2*x - x^3", 0.3, -1.1)
    passage = first_passage(model, "x", levels, 0.2, mean_time=True)
    right = [pontryagin(lambda x: x**4 / 4 - 0.6 * x**2, 0.3, -1.1, a, -2) for a in levels[1:]]
    np.testing.assert_allclose(passage.mean_time, [0, *right], rtol=0.25)
    assert (passage.mean_time_lower[1:] < right).all() and (
        passage.mean_time_upper[1:] > right
    ).all()


@pytest.mark.parametrize("end", [0.5, 300])
def test_a_mean_time_is_not_limited_by_the_snapshots(end):
    passage = first_passage(line(0.9, 0.8, end=end), "x", [0.05, 1.7], mean_time=True)
    np.testing.assert_allclose(passage.mean_time, np.array([0.05, 1.7]) / 0.9, rtol=0.25)
    assert passage.mean_time[1] == pytest.approx(1.7 / 0.9, rel=0.06)


@pytest.mark.parametrize(("drift", "words"), [(0, "may be infinite"), (-0.4, "never")])
def test_a_mean_that_may_be_infinite_is_a_lower_bound(drift, words, monkeypatch):
    monkeypatch.setattr("torchfpk.pipeline.mean_time._RUNS", 6)
    with pytest.warns(AccuracyWarning, match=words):
        passage = first_passage(line(drift), "x", 1, 0.3, mean_time=True)
    assert passage.mean_time_upper.item() == math.inf and passage.mean_time.item() > 20


def test_a_few_paths_that_are_trapped_rule_the_mean(monkeypatch):
    """One path in 200 falls back over the saddle, and stays for a million."""
    monkeypatch.setattr("torchfpk.pipeline.mean_time.MOST_STEPS", 1000)
    model = line("x - x^3", 0.2, 0.38, end=3)
    with pytest.warns(AccuracyWarning, match="may be infinite"):
        passage = first_passage(model, "x", 1, 0.3, mean_time=True, extrapolate=False)
    assert passage.mean_time_upper.item() == math.inf


def test_a_rare_outcome_that_takes_longer_than_the_common_one():
    passage = first_passage(line(0, end=1e4), "x", 1, 0.3, unless="x < -0.002")
    assert holds(passage, 1 / 501)


@pytest.mark.parametrize(
    ("drift", "end", "unless"),
    [(0.7, 30, "x <= -a"), (-5.2, 1e5, "(x < -a) + (x > 40)"), (0.0, 40, "-9 < x < -a")],
)
def test_a_walk_between_two_bounds(drift, end, unless):
    def chance(a):
        scale = lambda x: -math.expm1(-2 * (drift or 1e-9) * x)  # noqa: E731
        return scale(a) / scale(a + 0.8)

    model = line(drift, end=end, params={"a": 0.6})
    passage = first_passage(model, "x", 0.8, seed=1, unless=unless, sensitivities="a")
    assert holds(passage, chance(0.6))
    slope = (chance(0.601) - chance(0.599)) / 0.002
    assert abs(passage.gradient.item() - slope) < 3.5 * passage.gradient_error.item()


def test_a_condition_that_holds_at_the_start_or_at_a_time():
    assert first_passage(line(0), "x", [-1, 1], unless="x <= 0").probability.max() == 0
    stopped = first_passage(line(0, end=3), "x", 1, 0.06, unless="t + 1e-9*x >= 1.01")
    assert stopped.probability.item() == pytest.approx(math.erfc(2.02**-0.5), rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"unless": "x + 1"}, "must compare"),
        ({"unless": "t > 1"}, "must compare states"),
        ({"unless": "x < -1 or x > 3"}, "add comparisons"),
        ({"unless": 1}, "as text"),
        ({"unless": "x < -1", "mean_time": True}, "either happens"),
        ({"mean_time": "yes"}, "True or False"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(InputError, match=words):
        first_passage(line(0), "x", 1, **arguments)


def test_the_command_says_what_was_done(workdir, capsys):
    given = ["model_file=small.yaml", "model.hurst=0.5", "model.snapshots=[1e4]", "of=abs(x)"]
    assert main([*given, "levels=1.5", "accuracy=0.3", "mean_time=true", "hydra.run.dir=a"]) == 0
    shown = capsys.readouterr().out
    assert "mean time" in shown and "from the rate" in shown
    report = (workdir / "a" / "report.html").read_text("utf-8")
    assert "mean time" in report and "from the rate" in report
    assert 50 < torchfpk.load("a").mean_time.item() < 500
    race = [
        "model_file=small.yaml",
        "of=x",
        "levels=0.3",
        "unless=(x<=-0.1) + (v>1)",
        "plots=false",
    ]
    assert main([*race, "accuracy=0.3", "hydra.run.dir=b"]) == 0
    assert torchfpk.load("b").summary["config"]["unless"] == "(x<=-0.1) + (v>1)"


PAGE = (Path(__file__).parents[2] / "docs" / "long-runs.md").read_text("utf-8")


@pytest.mark.parametrize("code", re.findall(r"(?s)```python\n(import.*?)```", PAGE), ids=len)
def test_a_recipe_gives_what_it_prints(code):
    scope = {}
    exec(code, scope)
    printed = re.findall(r"\d+\.?\d*", re.search(r"(?m)^found = .*# (.*)", code)[1])
    np.testing.assert_allclose(scope["found"], list(map(float, printed)), rtol=0.12)
