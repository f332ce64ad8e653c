"""A network or a regressor of one's own, through everything that a solve offers."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.neighbors import KNeighborsRegressor
from torch import nn

import torchfpk
from torchfpk.accuracy.checks import suspicion_of
from torchfpk.estimators.base import OwnFit
from torchfpk.output.report import report

pytestmark = pytest.mark.filterwarnings("ignore::torchfpk.AccuracyWarning")


def two_layers(inputs, outputs, width=32):
    return nn.Sequential(nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, outputs))


@dataclass
class Broken:
    complaint: str

    def fit(self, x, y):
        raise torchfpk.InputError(self.complaint)

    def predict(self, x):
        raise NotImplementedError


@pytest.fixture
def small(workdir):
    return torchfpk.Model.from_file("small.yaml")


@pytest.mark.parametrize(
    ("estimator", "key", "description"),
    [
        (
            {"name": "neural", "network": partial(two_layers, width=9), "steps": 40},
            "network",
            "two_layers(width=9)",
        ),
        (KNeighborsRegressor(7), "regressor", "KNeighborsRegressor(n_neighbors=7)"),
    ],
    ids=["network", "regressor"],
)
def test_bands_tails_the_tolerance_the_file_and_the_report(small, estimator, key, description):
    result = torchfpk.solve(small, estimator=estimator, samples=300, replicates=2, tail=1e-4)
    lower, upper = result.exceedance("x", 0.4, band=True).sel(time=0.5)
    assert lower < upper
    assert max(result.summary["estimated_errors"]["l1"]) < 0.05
    result.save("own.nc")
    loaded = torchfpk.load("own.nc")
    np.testing.assert_array_equal(loaded.density(), result.density())
    stored = loaded.summary["config"]["estimator"]
    assert stored[key].endswith(description)
    assert description in report(loaded, {})
    with pytest.raises(torchfpk.InputError, match="a description is never run"):
        torchfpk.solve(small, estimator=stored)

    refined = torchfpk.solve(small, estimator=estimator, tolerance=0.05)
    assert "failed" not in refined.summary["statistics"]["method"]
    assert max(refined.summary["estimated_errors"]["l1"]) <= 0.05


@pytest.mark.parametrize("asked", [{}, {"tolerance": 0.05}, {"tail": 1e-4}])
def test_the_users_exception_comes_out_in_its_own_words_and_no_paths_take_over(small, asked):
    complaint = "dtype=torch.int8 needs paths.dt"
    with pytest.raises(torchfpk.InputError, match=r"^Your regressor Broken\(") as caught:
        torchfpk.solve(small, estimator=Broken(complaint), **asked)
    assert str(caught.value).endswith(f": {complaint}")
    assert caught.value.__cause__.args == (complaint,)


@pytest.mark.parametrize(
    "estimator",
    [
        {"name": "neural", "network": {"_target_": "os.mkdir", "path": "ran"}},
        {"name": "regressor", "regressor": {"_target_": "os.mkdir", "path": "ran"}},
        {"_target_": "os.mkdir", "path": "ran"},
    ],
)
def test_a_target_in_a_mapping_is_never_run(small, workdir, estimator):
    with pytest.raises(torchfpk.InputError, match="_target_"):
        torchfpk.solve(small, estimator=estimator)
    assert not (workdir / "ran").exists()


def test_a_module_in_place_of_the_estimator_is_told_where_it_goes(small):
    with pytest.raises(torchfpk.InputError, match='"network"'):
        torchfpk.solve(small, estimator=two_layers(3, 2))


def test_a_divergence_names_the_regressor(small):
    wild = DummyRegressor(strategy="constant", constant=-1e6)
    with pytest.raises(torchfpk.DivergenceError, match="Your regressor may be the cause"):
        torchfpk.solve(small, estimator=wild, samples=100)


def test_a_warning_says_that_the_network_was_discarded_unless_there_is_only_noise(small):
    def dead(inputs, outputs):
        return nn.Sequential(nn.Linear(inputs, outputs), nn.Threshold(1e9, 0))

    estimator = {"name": "neural", "network": dead, "steps": 2}
    with pytest.warns(torchfpk.AccuracyWarning, match="Your network may be .* was discarded"):
        torchfpk.solve(small, estimator=estimator, samples=100, points=17, audit=False)
    assert not suspicion_of(OwnFit("network", 0.0), linear=True)
    assert "discarded" not in suspicion_of(OwnFit("network", 0.83), linear=False)
