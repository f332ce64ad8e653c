import pickle

import numpy as np
import pytest

import torchfpk
from torchfpk import InputError, Model
from torchfpk.cli.run import main

FIELDS = {
    "state": ["x"],
    "drift": [0],
    "sigma": [[0.7]],
    "params": {"H": 0.63, "x0": 1.9, "s": 0.31},
    "hurst": "H",
    "initial": {"mean": ["x0/2"], "cov": "s^2"},
    "snapshots": 1.7,
}


def test_the_index_and_the_start_follow_their_parameters(tmp_path):
    model = Model(**FIELDS).replace(params={"H": 0.81, "x0": -0.6})
    model = Model.from_dict(pickle.loads(pickle.dumps(model)).to_dict())
    result = torchfpk.solve(model, audit=False)
    moments = result.moments("x").isel(time=-1)
    right = -0.3, (0.31**2 + 0.7**2 * 1.7**1.62) ** 0.5
    assert (moments["mean"], moments["std"]) == pytest.approx(right, rel=2e-3)
    assert result.plot("noise").axes


def test_a_mixtures_weight_may_be_a_parameter():
    parts = [{"weight": w, "mean": np.array([m])} for w, m in (("1 - s", 0.0), ("s", 2.0))]
    model = Model(**FIELDS | {"initial": {"mixture": parts}}).replace(params={"s": 0.13})
    np.testing.assert_allclose(model.problem.system.initial.weights, [0.87, 0.13])
    assert model.to_dict()["initial"]["mixture"][1] == {"weight": "s", "mean": [2.0]}


def test_the_command_overrides_them_and_reports_them(workdir):
    (workdir / "own.yaml").write_text(str(FIELDS))
    assert (
        main(["model_file=own.yaml", "model.params.H=0.72", "audit=false", "hydra.run.dir=a"]) == 0
    )
    assert torchfpk.load("a").summary["config"]["model"]["params"]["H"] == 0.72
    assert "x0/2" in (workdir / "a" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": {"H": 1.2}}, "between 0 and 1|0 < H < 1"),
        ({"hurst": "HH"}, "hurst.*'H'"),
        ({"initial": {"mean": ["x"]}}, r"initial.mean\[0\]"),
        ({"hurst": 0.7, "params": {"H": 0.6}}, "no expression uses"),
    ],
)
def test_a_wrong_name_or_value_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Model(**FIELDS).replace(**changes)
