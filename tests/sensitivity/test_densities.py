"""`wrt=` against the derivatives of known laws."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import torchfpk
from torchfpk import AccuracyWarning, InputError, Model, solve
from torchfpk.cli.run import main

pytestmark = pytest.mark.filterwarnings("error::torchfpk.AccuracyWarning")

VALUES = {"mu": 0.0, "s": 3e-4, "H": 0.31, "q": 2e-8}


def slope(function, values, name):
    step = 1e-5 * (abs(values[name]) or 1e-4)
    after, before = (function(**values | {name: values[name] + h}) for h in (step, -step))
    return (after - before) / (2 * step)


def relative(found, exact):
    return np.abs(np.asarray(found) - exact).sum() / np.abs(exact).sum()


def line(**fields):
    given = {"sigma": [[1]], "hurst": 0.5, "initial": {"mean": [0], "cov": 0.1}} | fields
    return Model(state=["x"], **given)


@pytest.fixture(scope="module")
def drifting():
    start = {"mean": [5], "cov": "q"}
    model = line(
        drift=["mu"], sigma=[["s"]], hurst="H", initial=start, snapshots=[0.03, 6], params=VALUES
    )
    return solve(model, sensitivities=list(VALUES), points=301, dtype="float64")


@pytest.mark.parametrize("name", VALUES)
@pytest.mark.parametrize("time", [0.03, 6])
def test_every_quantity_of_a_gaussian(drifting, name, time):
    def law(mu, s, H, q):
        return norm(5 + mu * time, math.sqrt(q + s**2 * time ** (2 * H)))

    x, level = drifting.density()["x"].values, law(**VALUES).ppf(0.98)
    moment = "mean" if name == "mu" else "std"
    pairs = [
        (drifting.density(time, wrt=name), lambda law: law.pdf(x)),
        (drifting.marginal("x", time, wrt=name), lambda law: law.pdf(x)),
        (
            drifting.moments("x", wrt=name)[moment].sel(time=time),
            lambda law: getattr(law, moment)(),
        ),
        (
            drifting.exceedance("x", level, side="above", wrt=name).sel(time=time),
            lambda law: law.sf(level),
        ),
        (drifting.quantile("x", 0.1, wrt=name).sel(time=time), lambda law: law.ppf(0.1)),
    ]
    for found, quantity in pairs:
        exact = slope(lambda f=quantity, **values: f(law(**values)), VALUES, name)
        assert relative(found, exact) < 0.1


def test_derivatives_are_stored_and_a_far_level_warns(drifting, tmp_path):
    drifting.save(tmp_path / "result.nc")
    loaded = torchfpk.load(tmp_path)
    assert loaded.marginal("x", wrt="H", band=True).identical(
        drifting.marginal("x", wrt="H", band=True)
    )
    with pytest.warns(AccuracyWarning) as caught:
        loaded.quantile("x", 1e-5, wrt="s")
    assert any("extrapolated" in str(each.message) for each in caught)
    with pytest.raises(InputError, match="mu, s, H, q"):
        loaded.density(wrt="c")


def test_two_wells_with_a_known_stationary_law():
    values = {"c": 0.9, "k": 0.8, "s": 0.85}
    model = Model(
        state=["x", "v"],
        drift=["v", "-c*v + k*x - x^3"],
        sigma=[[0], ["s"]],
        hurst=0.5,
        params=values,
        initial={"mean": [0, 0], "cov": 0.4},
        snapshots=[11],
        points=61,
    )
    result = solve(model, samples=20_000, sensitivities=list(values), audit=False)
    x, v = (result.density()[state].values for state in "xv")

    def gibbs(c, k, s):
        pdf = np.exp(-c / s**2 * (v**2 + (x**4 / 2 - k * x**2)[:, None]))
        return pdf / (pdf.sum() * (x[1] - x[0]) * (v[1] - v[0]))

    for name in values:
        error, stated = (
            relative(result.density(11, wrt=name), slope(gibbs, values, name)),
            result.summary["sensitivities"][name],
        )
        assert error < 0.15
        assert error < 2.5 * stated["error"][0] / stated["size"][0]


def test_a_jump_that_no_path_feels_in_its_own_derivative():
    """Dry friction that changes sides at m has the law exp(-2 |x - m|)."""
    model = line(
        drift=["-sign(x - m)"],
        params={"m": 0.4},
        snapshots=[14],
        initial={"mean": [0.4], "cov": 0.5},
    )
    result = solve(
        model, solver="paths", samples=10_000, sensitivities="m", audit=False, path_dt=0.04
    )
    assert result.moments("x", wrt="m")["mean"][-1] == pytest.approx(1, abs=0.07)
    found = result.exceedance("x", 1.0, side="above", wrt="m")[-1]
    assert found == pytest.approx(math.exp(-2 * 0.6), rel=0.15)


def test_an_angle_and_the_weights_of_a_mixture():
    start = {
        "mixture": [
            {"weight": "w", "mean": [-1], "cov": 0.1},
            {"weight": "1 - w", "mean": [1], "cov": 0.1},
        ]
    }
    model = line(
        drift=["-a*sin(x - 3)"],
        params={"a": 1.2, "w": 0.3},
        periodic={"x": 2 * math.pi},
        initial=start,
        snapshots=[0.1, 12],
    )
    result = solve(model, sensitivities=["a", "w"], audit=False, samples=10_000)
    x = result.density()["x"].values

    def von_mises(a):
        shape = lambda x: np.exp(2 * a * np.cos(x - 3))  # noqa: E731
        return shape(x) / quad(shape, 0, 2 * math.pi)[0]

    assert relative(result.density(12, wrt="a"), slope(von_mises, {"a": 1.2}, "a")) < 0.15
    assert result.exceedance("x", 0, side="below", wrt="w")[0] == pytest.approx(1, abs=0.1)


def test_a_value_that_is_next_to_nothing():
    model = line(drift=["f - x"], params={"f": 1e-10}, snapshots=[1])
    found = solve(model, sensitivities="f", audit=False).quantile("x", 0.9, wrt="f")[-1]
    assert found == pytest.approx(1 - math.exp(-1), rel=0.02)


def test_a_spectrum_whose_peak_moves_the_paths_more_than_their_law():
    sea = {"kind": "jonswap", "hs": 4, "tp": "tp"}
    model = line(drift=[0], hurst=None, noise=sea, params={"tp": 7}, snapshots=[17])

    def spread(tp):
        noise = model.replace(params={"tp": tp}).problem.system.noises[0]
        return math.sqrt(0.1 + noise.covariance(1, 17.0)[0])

    found = solve(model, sensitivities="tp", audit=False).moments("x", wrt="tp")["std"][-1]
    assert found == pytest.approx(slope(spread, {"tp": 7}, "tp"), rel=0.2)


def test_paths_on_their_way_to_infinity_count_as_escaped():
    model = line(
        drift=["a*x^2"],
        sigma=[[1e-3]],
        params={"a": 1},
        snapshots=[1],
        initial={"mean": [0], "cov": 0.25},
    )
    with pytest.warns(AccuracyWarning, match="escape"):
        result = solve(model, sensitivities="a", solver="paths", samples=20_000)
    found = result.exceedance("x", 1, side="above", wrt="a")[-1]
    assert found == pytest.approx(norm.pdf(1) / 2, rel=0.08)


def test_a_parameter_at_its_limit_or_without_effect_costs_no_other():
    model = line(
        drift=["-x^n - k*max(x - 30, 0)"],
        sigma=[["sqrt(1 + d)"]],
        snapshots=[0.5],
        params={"n": 1, "k": 2, "d": 0.0},
        initial={"mean": [0], "cov": "0.1 + sqrt(d)^2"},
    )
    with pytest.warns(AccuracyWarning) as caught:
        result = solve(model, sensitivities=["n", "k", "d"], audit=False)
    first, second = sorted(str(each.message) for each in caught)
    assert "in k moves none" in first and "no derivative with respect to n" in second
    moments, kept = result.moments("x"), math.exp(-1)
    found = 2 * moments["std"][-1] * result.moments("x", wrt="d")["std"][-1]
    assert found == pytest.approx(kept + (1 - kept) / 2, rel=0.03)


@pytest.mark.parametrize(
    ("names", "words"), [(["H"], "It has: eta, sigma"), ([1], "list of the names"), (3, "list of")]
)
def test_a_wrong_name_is_refused(names, words):
    with pytest.raises(InputError, match=words):
        solve("vanderpol", sensitivities=names)


def test_the_command_stores_draws_and_reports(workdir, capsys):
    assert main(["model_file=small.yaml", "sensitivities=[damping]", "hydra.run.dir=a"]) == 0
    assert "dp/d" in capsys.readouterr().out
    assert (workdir / "a" / "sensitivities.png").exists()
    assert "Derivatives" in (workdir / "a" / "report.html").read_text("utf-8")
    stated = json.loads((workdir / "a" / "summary.json").read_text())["sensitivities"]["damping"]
    plain = solve(Model.from_file("small.yaml"))
    assert 0 < stated["error"][-1] < 0.1 * stated["size"][-1]
    np.testing.assert_array_equal(torchfpk.load("a").density(), plain.density())
