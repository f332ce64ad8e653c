"""A model's quantities, wherever a state can stand."""

import math
import pickle
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from scipy import stats

import torchfpk
from torchfpk import AccuracyWarning, InputError, Model, simulate, solve
from torchfpk.model.model import read_expression

C, S, END = 0.8, 1.5, 1.0
VARIANCE = S**2 / (2 * C)


def plane(**fields):
    """Two independent Gaussians that start in their stationary law, so `square` is exponential."""
    own = {
        "state": ["x", "y"],
        "params": {"c": C, "k": 2.0},
        "drift": ["-c*x", "-c*y"],
        "sigma": [[S, 0], [0, S]],
        "hurst": 0.5,
        "quantities": {"square": "k*(x^2 + y^2) - 3", "radius": "sqrt((square + 3)/k)"},
        "initial": {"mean": [0, 0], "cov": f"{S**2}/(2*c)"},
        "snapshots": [END],
    }
    return Model(**own | fields)


SQUARE, RADIUS = stats.expon(-3, 4 * VARIANCE), stats.rayleigh(0, VARIANCE**0.5)


@pytest.fixture(scope="module", params=[None, ["square"]], ids=["read", "observed"])
def result(request):
    with nullcontext() if request.param else pytest.warns(AccuracyWarning, match="k moves none"):
        return solve(plane(observe=request.param), sensitivities=["c", "k"])


def test_the_law_of_a_quantity_is_its_closed_form(result):
    levels = np.array([-2.5, 0, 9])
    for side, exact in (("above", SQUARE.sf), ("below", SQUARE.cdf)):
        found = result.exceedance("square", levels, side=side)[-1]
        assert found.values == pytest.approx(exact(levels), abs=4e-3)
    assert result.quantile("square", [0.1, 0.9])[-1].values == pytest.approx(
        SQUARE.ppf([0.1, 0.9]), rel=0.02
    )
    moments = result.moments("square").isel(time=-1)
    assert [moments["mean"], moments["std"], moments["skewness"]] == pytest.approx(
        [SQUARE.mean(), SQUARE.std(), 2], rel=0.04
    )
    density = result.marginal("square", END)
    assert density["square"][0] == pytest.approx(-3, abs=1e-3)
    assert abs(density - SQUARE.pdf(density["square"])).integrate("square") < 0.02


def test_its_derivative_is_that_of_the_closed_form(result):
    power = 7 / SQUARE.std()  # the probability is exp(-power), and power goes like c / k
    slope = result.exceedance("square", 4, side="above", wrt="c")[-1]
    assert slope == pytest.approx(-power / C * math.exp(-power), rel=0.08)


def test_a_parameter_of_the_quantity_alone_has_a_derivative_too(result):
    assert result.moments("square", wrt="k")["mean"][-1] == pytest.approx(2 * VARIANCE, rel=0.02)


def test_a_saved_result_answers_for_a_function_of_what_it_observed(result, tmp_path):
    result.save(tmp_path / "result.nc")
    loaded = torchfpk.load(tmp_path / "result.nc")
    assert loaded.quantile("square", 0.5).equals(result.quantile("square", 0.5))
    if result.names == ("x", "y"):
        assert loaded.exceedance("radius", 2)[-1] == pytest.approx(RADIUS.sf(2), abs=1e-3)
        with pytest.warns(AccuracyWarning, match=r"L1 error.*observe=\['radius'\]"):
            loaded.exceedance("radius", 6)
        with pytest.raises(InputError, match="no band"):
            loaded.moments("radius", band=True)
    else:
        with pytest.raises(InputError, match="radius depends on x, y"):
            loaded.moments("radius")
        with pytest.warns(AccuracyWarning, match="end of a quantity's range"):
            loaded.exceedance("square", -2.98, side="below")


def test_the_tail_of_an_observed_quantity_is_verified():
    result = solve(
        plane(observe=["radius"], snapshots=[0.3]), tail=1e-4, solver="paths", samples=20_000
    )
    level = RADIUS.isf(2e-4)
    assert not result.warnings
    density = result.density()[0]
    assert abs(density - RADIUS.pdf(density["radius"])).integrate("radius") < 0.05
    assert result.exceedance("radius", level)[-1] == pytest.approx(2e-4, rel=0.25)


@pytest.mark.filterwarnings("ignore:A mass of")  # the fit misses a jump that moves
def test_a_quantity_of_an_angle_and_the_time_sees_the_angle_in_its_period():
    model = Model(
        state=["a"],
        drift=[3],
        sigma=[[6]],
        hurst=0.5,
        periodic={"a": "2*pi"},
        quantities={"q": "t*abs(a)"},
        initial={"mean": [0], "cov": 1},
        snapshots=[2],
    )
    for own in (model, model.replace(observe=["q"])):
        mean = solve(own, solver="paths", samples=20_000, audit=False).moments("q")["mean"][-1]
        assert mean == pytest.approx(math.pi, rel=0.03)


def test_paths_hold_a_quantity_and_so_does_their_file(tmp_path):
    paths = simulate(plane(), samples=8)
    assert torch.allclose(paths["radius"], paths.states.norm(dim=2))
    paths.save(tmp_path / "paths.nc")
    assert torch.equal(torchfpk.load(tmp_path / "paths.nc")["square"], paths["square"])
    assert np.array_equal(paths.to_xarray()["square"], paths["square"])


def test_a_gradient_passes_through_the_states_and_through_the_quantity_itself():
    c, k = (torch.tensor(value, requires_grad=True) for value in (C, 2.0))
    model = plane(params={"c": c, "k": k}, initial={"mean": [0, 0]})
    paths = simulate(model, samples=20_000, times=[0, END])  # radius is infinitely steep at 0
    (paths["square"][-1].mean() + paths["radius"][-1].square().mean()).backward()

    def variance(c):
        return S**2 * (1 - math.exp(-2 * c * END)) / (2 * c)

    assert k.grad == pytest.approx(2 * variance(C), rel=0.03)
    assert c.grad == pytest.approx(6 * (variance(C + 1e-4) - variance(C)) / 1e-4, rel=0.03)


def test_a_quantity_is_lost_with_its_path():
    fields = {"drift": ["x^3 - x", "-y"], "sigma": [[0.6, 0], [0, 1]], "snapshots": [2]}
    model = plane(**fields, initial={"mean": [0, 0]}, quantities={"q": "tanh(x)"})
    with pytest.warns(AccuracyWarning, match="escape"):
        paths = simulate(model, samples=300, path_dt=0.02)
    assert torch.equal(paths["q"][-1].isinf(), paths.lost)


def test_a_quantity_stands_in_other_expressions_and_survives_a_copy():
    model = plane(drift=["-radius*x", "-c*y"]).replace(quantities={"sum": "x + y"})
    assert read_expression(model, "sum - y", "of") == read_expression(model, "x", "of")
    assert model.problem.system.drift(0.0, list(torch.tensor([3.0, 4.0])))[0] == pytest.approx(-15)
    assert pickle.loads(pickle.dumps(model)).to_dict() == model.to_dict()
    assert list(model.replace(quantities={"sum": None}).to_dict()["quantities"]) == [
        "square",
        "radius",
    ]


@pytest.mark.parametrize(
    ("quantities", "message"),
    [
        ({"x": "y"}, "clashes"),
        ({"c": "y"}, "clashes"),
        ({"time": "y"}, "clashes"),
        ({"a": "b", "b": "x"}, "before that is defined"),
        ({"a": 3}, "goes in params"),
        ({"a": "z"}, "quantities.a"),
        (["x"], "must map"),
    ],
)
def test_a_bad_quantity_is_refused(quantities, message):
    with pytest.raises(InputError, match=message):
        plane(quantities=quantities)


def test_what_cannot_be_done_with_a_quantity_is_refused():
    with pytest.raises(InputError, match="'q' is not a finite number"):
        solve(plane(quantities={"q": "log(x)"}, observe=["q"]))
    with pytest.raises(InputError, match=r"q is not a finite number on a mass of 0\.5"):
        solve(plane(quantities={"q": "log(x)"}), audit=False).moments("q")
    with pytest.raises(InputError, match="montecarlo"):
        solve(plane(observe=["square"]), reference="exact")
    with pytest.raises(InputError, match="outside its bounds"):
        solve(plane(observe=["square"], bounds=[-9, -4]))
    with pytest.raises(InputError, match="Observe no quantity"):
        torchfpk.compare(plane(observe=["square"]))
