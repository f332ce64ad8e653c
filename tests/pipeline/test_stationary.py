"""The stationary law against closed forms, and the systems that have none or do not reach it."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import norm

from benchmarks.stationary import (
    DUFFING,
    Boltzmann,
    duffing,
    energy_error,
    joint_error,
    oscillator_variance,
)
from torchfpk import AccuracyWarning, EscapeError, InputError, Model, load, solve
from torchfpk.accuracy.settling import Gap, Settling
from torchfpk.cli.run import main
from torchfpk.pipeline import stationary
from torchfpk.runtime.modes import torch_modes
from torchfpk.settings import Settings


def model(drift, sigma, mean=None, **fields):
    start = {"mean": mean or [0] * len(sigma)}
    own = {"state": ["x", "v"][: len(sigma)], "hurst": 0.5, "initial": start, "snapshots": [1]}
    return Model(drift=drift, sigma=sigma, **own | fields)


def settle(model, **settings):
    with torch_modes():
        return stationary.settle(model.problem, Settings(device="cpu", **settings))


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(stationary, "_MOST_STEPS", 2**9)
    monkeypatch.setattr(stationary, "_MOST_DOUBLINGS", 4)


def test_the_example_in_the_docs_has_the_closed_form_of_two_wells_and_their_energy():
    page = (Path(__file__).parents[2] / "docs" / "stationary.md").read_text("utf-8")
    names = {}
    exec(re.search(r"(?s)```python\n(.*?)```", page)[1], names)
    result, exact = names["result"], Boltzmann(1.0, 0.7, -1.0, 1.0)
    assert len(result.times) == 1
    assert not result.warnings
    assert max(joint_error(result, exact), energy_error(result, exact)) < 0.01
    assert names["above"] == pytest.approx(1 - exact.energy_below(np.zeros(1))[0], abs=2e-3)
    assert f"# {float(names['above']):.2f}" in page


def test_an_observed_energy_meets_a_tolerance():
    numbers = DUFFING["one well"]
    result = solve(duffing(*numbers, observe=["energy"]), stationary=True, tolerance=0.05)
    assert energy_error(result, Boltzmann(*numbers)) < 0.05
    assert result.summary["estimated_errors"]["l1"][0] <= 0.05


def test_a_variance_under_long_memory_and_its_derivative():
    drift = ["v", "-c*v - 2*x"]
    linear = model(drift, [[0], [1]], [3, 0], hurst=0.9, params={"c": 1.5}, observe=["x"])
    result = solve(linear, stationary=True, solver="paths", samples=100_000, sensitivities=["c"])
    exact, beside = (oscillator_variance(c, 2, 0.9) for c in (1.5, 1.501))
    assert result.moments("x")["std"][-1] ** 2 == pytest.approx(exact, rel=0.02)
    slope = (beside**0.5 - exact**0.5) / 1e-3
    assert result.moments("x", wrt="c")["std"][-1] == pytest.approx(slope, rel=0.1)


@pytest.mark.parametrize(("rate", "unit"), [(1e-4, 1e5), (300.0, 1e-6)])
def test_the_stated_distance_bounds_the_true_one_in_any_units(rate, unit):
    found = settle(model([f"-{rate}*x"], [[unit * (2 * rate) ** 0.5]], [5 * unit]))
    left, x = np.exp(-rate * found.time), np.linspace(-8, 8, 4001)
    true = np.abs(norm.pdf(x, 5 * left, (1 - left**2) ** 0.5) - norm.pdf(x)).sum() * 0.004
    assert found.check.passed
    assert true <= found.check.value <= 0.004
    assert found.time * rate < 40


def test_what_is_left_of_a_power_of_time_is_not_taken_for_the_last_change():
    gaps = [0.05 * (2 ** (0.3 * k) - 1) for k in range(1, 6)]  # 0.05 is left
    found = Settling(1.0, [Gap(gap, gap) for gap in gaps], Gap(0, 0), np.empty(0), 0, 0)
    assert gaps[0] < 0.012
    assert found.remaining == pytest.approx(0.05)


def test_a_tail_waits_for_the_wells_that_the_bulk_need_not():
    """A rare well, at x = 3, is left far more slowly than the bulk of the law settles."""
    wells = model(["-x*(x - 2)*(x - 3)/6"], [[0.3]])
    assert settle(wells, tail=1e-6).time >= 8 * settle(wells).time


@pytest.mark.parametrize("start", [-1, 0], ids=["in a well", "on the saddle"])
def test_a_well_that_is_never_left_does_not_pass(impatient, start):
    wells = model(["x - x^3 + 0.01"], [[0.1]], [start])
    with pytest.warns(AccuracyWarning, match=r"still depends on the start.*replace\(snapshots="):
        result = solve(wells, stationary=True, solver="paths", samples=20_000)
    assert result.summary["estimated_errors"]["l1"][0] > 0.5


def test_the_last_snapshot_lets_the_search_go_further(monkeypatch):
    monkeypatch.setattr(stationary, "_MOST_STEPS", 2**9)
    wells = model(["x - x^3"], [[0.47]], [-1])
    with pytest.raises(InputError, match=r"but later, set model\.snapshots"):
        settle(wells)
    assert settle(wells.replace(snapshots=[300])).check.passed


def test_a_system_that_will_escape_in_the_end_does_not_pass():
    check = settle(model(["v", "x^3 - x - 0.5*v"], [[0], [0.05]])).check
    assert not check.passed
    assert "in the end all will" in check.message


@pytest.mark.parametrize(
    ("drift", "sigma", "fields", "reason"),
    [
        (["v", "-v"], [[0], [1]], {}, "'x' has no stationary law: no equation depends on it"),
        (["-x + cos(t)"], [[1]], {}, "'x' depends on the time"),
        (["-x"], [["1 + (t > 1e6)"]], {}, "'x' depends on the time"),
        (lambda t, x: [torch.sin(t) - x], [[1]], {}, "'x' depends on the time"),
        (["-x"], [[1]], {"quantities": {"q": "x*t"}, "observe": ["q"]}, "'q' depends on the time"),
        (["-0.1*x/(1 + x^2)"], [[1]], {"hurst": 0.7}, "as in a free walk"),
        (["2 + sin(x)"], [[0.1]], {}, "no stationary law"),
        (["v", "-x"], [[0], [1]], {}, "as in a free walk"),
        (["-3*x"], [["x"]], {"mean": [1]}, "come to rest at 0"),
        (["x^3 - x"], [[0.5]], {}, "no stationary law.*escape"),
    ],
)
def test_a_system_with_no_stationary_law_is_told_why(impatient, drift, sigma, fields, reason):
    with pytest.raises((InputError, EscapeError), match=reason):
        solve(model(drift, sigma, **fields), stationary=True)


def test_a_velocity_settles_though_its_position_walks():
    assert settle(model(["v", "-v"], [[0], [1]], observe=["v"])).check.passed


def test_the_command_takes_the_override(workdir, capsys):
    overrides = ["model_file=small.yaml", "model.drift.1=-v - x", "model.observe=[v]"]
    assert main([*overrides, "stationary=true", "plots=false", "hydra.run.dir=a"]) == 0
    assert "of the stationary one" in capsys.readouterr().out
    result = load(workdir / "a")
    assert result.times.tolist() == [result.summary["statistics"]["stationary_time"]]


@pytest.mark.filterwarnings("ignore:The law is shown to have settled only")
def test_a_free_phase_is_uniform_and_its_quantities_say_what_they_cannot_be():
    model = Model(
        state=["x"],
        drift=[1.3],
        sigma=[[0.8]],
        hurst=0.5,
        periodic={"x": 5},
        quantities={"pole": "1/x", "timed": "x*cos(t)", "still": "3 + 0*x"},
        initial={"mean": [0]},
        snapshots=[1],
    )
    result = solve(model, stationary=True, audit=False)
    np.testing.assert_allclose(result.density(), 0.2, rtol=0.01)
    with pytest.warns(AccuracyWarning, match="may not exist"):
        result.moments("pole")
    with pytest.raises(InputError, match="depends on time"):
        result.moments("timed")
    assert result.moments("still")["skewness"].isnull().all()


@pytest.mark.parametrize("order", [0.2, 0.5, 0.8])
def test_what_a_fractional_derivative_keeps_of_the_start_counts_though_noise_hides_it(order):
    left = 0.01
    gaps = [Gap(0, left * (2 ** (order * k) - 1)) for k in (1, 2, 3)]
    found = Settling(1.0, gaps, Gap(0, 0), np.empty(0), 0, 0, fading=0.5**order)
    assert found.remaining == pytest.approx(left)
