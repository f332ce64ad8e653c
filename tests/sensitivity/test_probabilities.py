"""The gradient of first passage, against closed forms."""

import numpy as np
import pytest
from scipy.stats import norm

import torchfpk
from torchfpk import AccuracyWarning, InputError, Model, first_passage
from torchfpk.cli.passage import main

pytestmark = pytest.mark.filterwarnings("error::torchfpk.AccuracyWarning")


def line(**fields):
    return Model(state=["x"], **{"hurst": 0.5, "sigma": [[1]], "initial": {"mean": [0]}} | fields)


def slopes(function, values, step=1e-6):
    moved = [[function(**values | {n: x + h}) for h in (step, -step)] for n, x in values.items()]
    return -np.diff(moved, axis=1)[:, 0] / (2 * step)


def test_brownian_motion_at_common_and_rare_levels_in_any_order():
    values = {"mu": -0.31, "s": 0.72, "start": 0.0, "gap": 0.4}
    times, levels = np.array([[1.4], [2.1]]), np.array([2.4, -0.1])

    def chance(mu, s, start, gap):
        a, spread = levels + gap - start, s * times**0.5
        mirrored = np.exp(2 * mu * a / s**2) * norm.sf((a + mu * times) / spread)
        return norm.sf((a - mu * times) / spread) + mirrored

    model = line(
        drift=["mu"],
        sigma=[["s"]],
        initial={"mean": ["start"]},
        snapshots=times[:, 0],
        params=values,
    )
    passage = first_passage(model, "x - gap", levels, sensitivities=list(values))
    exact = slopes(chance, values)
    assert passage.gradient.dims == ("param", "time", "level")
    assert (np.abs(passage.gradient - exact) < 4 * passage.gradient_error).all()
    assert np.median(passage.gradient_error / np.abs(exact)) < 0.1


@pytest.mark.parametrize("hurst", [0.35, 0.5, 0.8])
def test_the_hurst_index_at_one_in_a_million(hurst):
    """A steep ramp in `of` leaves only the value of the integral of x at the end."""
    end = 5.0

    def chance(H, level=1.0):
        return norm.sf(level / (end ** (H + 1) / (2 * H + 2) ** 0.5))

    level = norm.isf(1e-6) / norm.isf(chance(hurst))
    model = Model(
        state=["y", "x"],
        drift=["x", "0"],
        sigma=[[0], [1]],
        hurst="H",
        params={"H": hurst},
        initial={"mean": [0, 0]},
        snapshots=[end],
    )
    passage = first_passage(model, "y + 100*(t - 5)", level, sensitivities="H")
    (exact,) = slopes(lambda H: chance(H, level), {"H": hurst})
    assert passage.gradient.item() / passage.probability.item() == pytest.approx(
        exact / 1e-6, rel=0.15
    )


def test_the_weight_of_a_rare_start_and_a_drift_that_is_next_to_nothing():
    start = {"mixture": [{"weight": "w", "mean": [3]}, {"weight": "1 - w", "mean": [0]}]}
    model = line(drift=["m"], initial=start, params={"w": 1e-3, "m": 1e-7}, snapshots=[1])
    passage = first_passage(model, "x", 4.5, sensitivities=["w", "m"])

    def chance(w, m):
        gaps = np.array([1.5, 4.5])
        return (norm.sf(gaps - m) + np.exp(2 * m * gaps) * norm.sf(gaps + m)) @ [w, 1 - w]

    exact = slopes(chance, {"w": 1e-3, "m": 1e-7}) / chance(1e-3, 0)
    np.testing.assert_allclose(
        passage.gradient[:, 0, 0] / passage.probability.item(), exact, rtol=0.2
    )


def test_the_place_of_a_jump():
    """No path has a derivative with respect to it."""
    model = line(drift=["-(x > m)"], params={"m": 1}, snapshots=[2])
    found = first_passage(model, "x", 3, sensitivities="m", path_dt=0.02)
    after, before = (
        first_passage(
            model.replace(params={"m": m}), "x", 3, 0.03, 1, path_dt=0.02
        ).probability.item()
        for m in (1.25, 0.75)
    )
    assert found.gradient.item() / found.probability.item() == pytest.approx(
        np.log(after / before) / 0.5, rel=0.25
    )


def test_certain_events_idle_parameters_and_unknown_names():
    model = line(
        drift=["-x - k*max(-x - 30, 0)"],
        params={"k": 1, "unused": 2},
        snapshots=[0.1],
        hurst=None,
        noise={"kind": "ou", "tau": 1, "std": 1},
    )
    with pytest.warns(AccuracyWarning, match="takes no path across"):
        passage = first_passage(model, "x", [-1, 0.2], 0.3, sensitivities="k")
    assert not passage.gradient.any()
    for name, words in (("c", "It has: k, unused"), ("unused", "no expression uses")):
        with pytest.raises(InputError, match=words):
            first_passage(model, "x", 1, sensitivities=[name])
    with pytest.raises(InputError, match="sensitivities="):
        _ = first_passage(model, "x", 0.2, 0.3).gradient


def test_the_command_ranks_the_parameters_and_keeps_the_probability(workdir, capsys):
    question = ["model=duffing", "model.snapshots=[3]", "of=abs(x)", "levels=[1.9]", "accuracy=0.2"]
    assert main([*question, "sensitivities=[eta,sigma]", "hydra.run.dir=a"]) == 0
    shown = capsys.readouterr().out
    assert shown.index("sigma") < shown.index("eta")
    assert "d ln P / d ln" in (workdir / "a" / "report.html").read_text("utf-8")
    loaded, model = torchfpk.load("a"), Model.bundled("duffing").replace(snapshots=[3])
    assert loaded.gradient.sel(param="eta") < 0 < loaded.gradient.sel(param="sigma")
    assert loaded.probability.equals(first_passage(model, "abs(x)", 1.9, 0.2).probability)
