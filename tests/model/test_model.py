import json
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
import torch

from torchfpk.errors import InputError
from torchfpk.expressions import evaluation
from torchfpk.model import Model
from torchfpk.model.catalogue import choices
from torchfpk.model.model import load, read_expression
from torchfpk.problem import View

THREE = {
    "state": ["x", "v", "z"],
    "drift": ["v", "z - x", "-z"],
    "sigma": [[0], [0], [1]],
    "initial": {"mean": [0, 0, 0]},
}


def drift_at(model, *point):
    t, *y = torch.tensor([0.0, *point], dtype=torch.float64)
    return [float(entry) for entry in model.problem.system.drift(t, y)]


@pytest.mark.parametrize(
    ("name", "drift", "sigma", "hurst"),
    [
        ("linear", [-3, -0.8], [[0], [1]], (0.8,)),
        ("duffing", [-3, -3], [[0], [0.6]], (0.65,)),
        ("vanderpol", [-3, 70], [[0], [1]], (0.6,)),
        ("toggle", [-1.75, 3.5], [[0.5, 0], [0, 0.6]], (0.8, 0.7)),
    ],
)
def test_the_papers_models(name, drift, sigma, hurst):
    model = Model.bundled(name)
    assert drift_at(model, 2, -3) == pytest.approx(drift)
    assert model.problem.system.sigma(None, None) == sigma
    assert tuple(noise.hurst for noise in model.problem.system.noises) == hurst


@pytest.mark.parametrize("name", choices("model"))
def test_a_bundled_model_survives_json_and_pickle(name):
    model = Model.bundled(name)
    assert Model.from_dict(json.loads(json.dumps(model.to_dict()))).to_dict() == model.to_dict()
    assert pickle.loads(pickle.dumps(model)).to_dict() == model.to_dict()


def test_an_unknown_bundled_model_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'duffing'"):
        Model.bundled("dufing")


def test_names_that_other_tools_reserve_are_plain_parameters(make):
    params = {"E": 2, "I": 3, "gamma": 5, "beta": 7, "lambda": 11, "e": 13, "ω": "2*pi"}
    model = make(params=params, drift=["E*I*gamma*beta*lambda*e", "ω*x"])
    assert drift_at(model, 1, 0) == pytest.approx([30030, 2 * np.pi])


def test_snapshots_are_sorted_and_distinct_and_exact(make):
    assert make(snapshots=[2, 0.3, 0, 2.0, 0.1234567]).problem.snapshots == (0, 0.1234567, 0.3, 2)


def test_arrays_and_tensors_serve_as_lists(make):
    model = make(snapshots=np.linspace(0, 1, 3), sigma=torch.eye(2), points=np.int64(31))
    assert model.problem.snapshots == (0, 0.5, 1)
    assert tuple(noise.hurst for noise in model.problem.system.noises) == (0.7, 0.7)
    assert json.loads(json.dumps(model.to_dict()))["points"] == [31, 31]


def test_each_observed_pair_is_a_view_with_the_bounds_of_its_states(make):
    model = make(
        **THREE, observe=[["z", "x"], ["x", "v"]], bounds=[[-1, 1], [-2, 2]], points=[21, 31]
    )
    assert model.problem.views == (
        View((2, 0), ((-1, 1), (-2, 2)), (21, 31)),
        View((0, 1), ((-2, 2), None), (21, 31)),
    )
    assert make(bounds={"v": [-1, 1]}).problem.views == (View((0, 1), (None, (-1, 1))),)


def test_replace_changes_only_what_is_named():
    model = Model.bundled("duffing")
    changed = model.replace(params={"beta": 2}, bounds=None)
    assert drift_at(changed, 2, -3) == [-3, -11]
    assert changed.problem.views == (View((0, 1), points=(61, 61)),)
    assert drift_at(model, 2, -3) == [-3, -3]
    assert tuple(
        noise.hurst for noise in model.replace(sigma=[[1, 0], [0, 1]]).problem.system.noises
    ) == (0.65, 0.65)
    with pytest.raises(InputError, match="Did you mean 'beta'"):
        model.replace(params={"betta": 2})


ONE = {"state": ["x"], "drift": ["-x"], "sigma": [[1]], "initial": {"mean": 0}}


@pytest.mark.parametrize("bounds", [[-1, 2], [[-1, 2]], {"x": [-1, 2]}])
def test_one_state_has_one_axis(make, bounds):
    model = make(**ONE, bounds=bounds, points=201)
    assert model.problem.views == (View((0,), ((-1, 2),), (201,)),)
    assert model.replace(name="again").problem.views == model.problem.views


def test_one_state_of_several_may_be_observed(make):
    model = make(observe=["v"], bounds=[[-1, 1], [-2, 2]], points=[21, 31])
    assert model.problem.views == (View((1,), ((-2, 2),), (31,)),)
    assert make(**THREE, observe=[["z"], ["x", "z"]]).problem.views == (View((2,)), View((0, 2)))


def test_a_periodic_state_has_one_period_as_its_box(make):
    model = make(periodic={"x": "2*pi"}, initial={"mean": [7, 0]})
    assert model.problem.system.circles == {0: (-np.pi, np.pi)}
    assert model.problem.views == (View((0, 1), ((-np.pi, np.pi), None)),)
    assert model.replace(bounds={"x": [0, 6.2832]}).problem.system.circles == {0: (0, 2 * np.pi)}


@pytest.mark.parametrize(
    ("force", "smooth"),
    [
        ("sign(v)", "tanh(v/eps)"),
        ("(x > t)*v", "(1 + tanh(x/eps))/2"),
        ("mod(x, 1)", "for floor or mod"),
        ("sign(v)/v*x", "tanh(v/eps)"),
        ("sign(v)*(v - 1)", "tanh(v/eps)"),
        ("sign(v)*v^2 + sign(v)*abs(v)^0.3 + (x > 1)*(2*x - 2)", None),
        ("x*step(t - 1) + mod(t, 2)", None),
    ],
)
def test_a_jump_in_the_state_is_recorded_with_both_remedies(make, force, smooth):
    jump = make(drift=["v", force]).problem.system.jump
    assert (
        all(part in jump for part in ("drift[1]", "solver=paths", smooth)) if smooth else not jump
    )


def test_the_jump_functions_names_are_free_for_a_model_to_take(make):
    model = make(state=["sign", "mod"], params={"step": 2}, drift=["step*mod", "heaviside(t)*sign"])
    assert drift_at(model, 3, 5) == [10, 3]


@pytest.mark.parametrize("push", ["{file: data/push.csv}", "data\\push.csv"])
def test_tables_are_found_beside_the_models_file_and_then_held(tmp_path, push):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "push.csv").write_text("0,0\n2,4\n")
    (tmp_path / "sea.csv").write_text("0,1\n1,1\n")
    (tmp_path / "m.yaml").write_text(
        "state: [x]\ndrift: [push*k - x]\nsigma: [[1]]\ninitial: {mean: [0]}\nsnapshots: [2]\n"
        f"params: {{k: 3}}\nsignals:\n  push: {push}\n"
        "noise: [{kind: spectrum, file: sea.csv, unit: Hz, sides: 1}]\n"
    )
    edited = load(tmp_path / "m.yaml", lambda fields: fields | {"hurst": 0.6})
    assert edited.to_dict()["hurst"] == [0.6]
    fields = json.loads(json.dumps(Model.from_file(tmp_path / "m.yaml").to_dict()))
    for table in tmp_path.rglob("*.csv"):
        table.unlink()
    model = Model.from_dict(fields)
    assert model.problem.system.noises[0].std == pytest.approx(1)
    t, x = torch.tensor([0.25, 1.5], dtype=torch.float64), torch.ones(2)
    assert model.problem.system.drift(t, [x])[0].tolist() == [0.5, 8]
    assert evaluation.entry(read_expression(model, "push + k*x*t", "of"))(t[1], [x[0]]) == 7.5


def test_hurst_and_noise_replace_each_other(make):
    model = make().replace(noise={"kind": "ou", "tau": 1, "std": "s"}, params={"s": 2})
    assert model.replace(params={"s": 3}).problem.system.noises[0].std == pytest.approx(3)
    assert model.replace(hurst=0.5).problem.system.noises[0].white
    with pytest.raises(InputError, match="both hurst and noise"):
        model.replace(hurst=0.5, noise={"kind": "white"})


def test_a_model_of_text_is_made_without_torch():
    program = (
        "import sys; from torchfpk import Model;"
        "Model.bundled('parametric').replace(hurst=0.5, calculus='ito');"
        "Model.bundled('linear').replace(drift=['v', 'sin(x)'], periodic={'x': 6.2832},"
        "bounds=None);"
        "assert not {'torch', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hurst": 0}, "0 < H < 1"),
        ({"hurst": 1}, "0 < H < 1"),
        ({"hurst": float("nan")}, "hurst must be a finite number"),
        ({"hurst": [0.6, 0.7]}, "one index per column of sigma"),
        ({"hurst": None}, "lacks hurst"),
        ({"snapshot": [1]}, "Did you mean 'snapshots'?"),
        ({"params": {"t": 1}}, "'t' clashes with the time"),
        ({"params": {"pi": 3}}, "'pi' clashes with the constant"),
        ({"params": {"x": 1}}, "'x' clashes with the state"),
        ({"params": {"sin": 1}}, "'sin' clashes with the function"),
        ({"params": {"c": True}}, "params.c must be a number"),
        ({"params": {"c": 10**400}}, "params.c must be a finite number"),
        ({"params": [1]}, "params must map names to numbers"),
        ({"state": "xv"}, "state must be a list"),
        ({"state": ["x", "x"]}, "listed twice"),
        ({"state": ["x", "time"]}, "'time' clashes with a name in result.nc"),
        ({"state": ["x", "a/b"]}, "cannot name a state"),
        ({"state": [f"x{i}" for i in range(201)]}, "the limit is 200"),
        ({"drift": ["v"]}, "2 expressions, one per state, but it has 1"),
        ({"drift": ["v", None]}, "drift[1] must be a number"),
        ({"sigma": [0, 0.3]}, "as in [[0], [0.3]]"),
        ({"sigma": [[0], [0.3, 1]]}, "sigma[1] must be a list of one entry per noise"),
        ({"sigma": [[0], ["sgn(x)"]]}, "sigma[1][0]"),
        ({"snapshots": []}, "snapshots must be a list of times"),
        ({"snapshots": [0]}, "a time after 0"),
        ({"snapshots": [-1, 1]}, "starts at 0"),
        ({"snapshots": list(range(1001))}, "the limit is 1000"),
        ({"bounds": [-3, 3]}, "[low, high]"),
        ({"bounds": [[3, -3], [-3, 3]]}, "a lower bound before a higher"),
        ({"bounds": [[1, 3], [-3, 3]]}, "x = 0 is outside the box"),
        ({"bounds": {"vv": [-3, 3]}}, "Did you mean 'v'?"),
        ({"points": 100000}, "from 11 to 2001"),
        ({"points": [81, 10]}, "from 11 to 2001"),
        ({"points": 40.5}, "a whole number"),
        (THREE | {"bounds": [[-1, 1]]}, "Add observe"),
        (THREE | {"observe": ["x", "v", "z"]}, "[[x, v], [z]]"),
        (ONE | {"points": [21, 31]}, "one number, or one per axis"),
        ({"periodic": ["x"]}, "{x: 2*pi}"),
        ({"periodic": {"x": 0}}, "must be positive"),
        ({"periodic": {"x": "pi"}}, "drift[1] does not repeat when x grows by its period"),
        ({"periodic": {"v": 1}}, "drift[0] does not repeat"),
        ({"periodic": {"x": 1}, "drift": lambda t, x, v: (v, -x)}, "does not repeat"),
        ({"periodic": {"x": "2*pi"}, "bounds": {"x": [-3, 3]}}, "exactly one period"),
        ({"signals": {"c": {"times": [0, 9], "values": [0, 1]}}}, "clashes with the parameter"),
        ({"observe": ["x", "x"]}, "with itself"),
        ({"observe": ["x", "y"]}, "not a state"),
        ({"observe": [["x", "v"], ["x", "v"]]}, "twice"),
    ],
)
def test_refusals(make, changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        make(**changes)
