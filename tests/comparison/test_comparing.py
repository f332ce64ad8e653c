import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.neighbors import KNeighborsRegressor

import torchfpk
from torchfpk.cli.compare import main
from torchfpk.comparison import side_by_side

FEW = {"name": "montecarlo", "samples": 100_000}


@pytest.fixture
def duffing():
    return torchfpk.Model.bundled("duffing").replace(snapshots=[1.37, 2.5], points=41)


def test_any_methods_on_the_same_paths_and_no_file(workdir, duffing):
    methods = {"a": "dlm", "b": {"radius": 1}, "near": KNeighborsRegressor(15), "kde": "kde"}
    table = torchfpk.compare(
        duffing, methods | {"flat": DummyRegressor()}, [3000, 300], [4], reference=FEW
    )
    columns = ["method", "samples", "seed", "l1", "tail", "coefficient_error", "seconds"]
    assert list(table.columns) == columns
    assert (len(table), set(table["seed"])) == (10, {4})
    errors = table.pivot(index="samples", columns="method", values="coefficient_error")
    assert (errors["a"] == errors["b"]).all() and errors["kde"].isna().all()
    assert (errors.loc[3000, ["a", "near"]] < errors.loc[300, ["a", "near"]]).all()
    assert errors.loc[3000, "near"] < errors.loc[3000, "flat"] / 2
    assert 0 < table.attrs["coefficient_resolution"] < errors.loc[3000, "near"]
    assert [path.name for path in workdir.iterdir()] == ["small.yaml"]


def test_a_linear_system_has_exact_coefficients_between_the_records():
    model = torchfpk.Model.bundled("linear").replace(snapshots=[0, 0.77, 1.9])
    table = torchfpk.compare(model, "dlm", 100, seeds=2)
    assert list(table["seed"]) == [0, 1]
    assert table["coefficient_error"].max() < 2e-3


def test_the_command_gives_the_same_numbers_within_100_columns(workdir, capsys):
    model = torchfpk.Model.from_file("small.yaml")
    table = torchfpk.compare(model, ["dlm", "kde"], 200, 2, FEW, cache="kept")
    options = ["methods=[dlm,kde]", "samples=200", "seeds=2", "reference.samples=1e5"]
    assert main(["model_file=small.yaml", *options, "plots=false", "hydra.run.dir=a"]) == 0
    printed = capsys.readouterr().out.splitlines()[:-1]
    assert max(map(len, printed)) <= 100
    assert f" {table['coefficient_error'][:2].median():.2g} " in printed[3]
    assert printed[-1].endswith(f"above about {table.attrs['coefficient_resolution']:.2g}.")
    worst = pd.read_csv("a/comparison.csv").groupby(["method", "seed"]).max()
    measures = ["l1", "tail", "coefficient_error"]
    np.testing.assert_allclose(worst[measures], table[measures], rtol=1e-9)
    assert len(list((workdir / "kept").iterdir())) == 2
    with pytest.raises(torchfpk.InputError, match="already exists"):
        torchfpk.compare(model, folder="a")


@pytest.mark.filterwarnings("ignore:Some runs failed")
def test_a_run_that_diverges_is_infinite_and_is_announced(duffing):
    with pytest.warns(torchfpk.AccuracyWarning, match="diverged in 1 of 1") as caught:
        table = torchfpk.compare(duffing, "dlm", 200, 1, FEW, solver={"dt": 0.5})
    assert np.isinf(table[["l1", "coefficient_error"]]).all(axis=None)
    assert caught[0].filename == __file__


def test_failed_checks_and_a_reference_that_is_too_noisy_are_announced(duffing):
    with pytest.warns(torchfpk.AccuracyWarning) as caught:
        table = torchfpk.compare(duffing, ["dlm", "kde"], 50, 1, {"samples": 300})
    checks, noise = (str(each.message) for each in caught)
    assert "failed their checks: dlm (1 of 1). " in checks
    assert table.attrs["warned"] == {"dlm": 1, "kde": 0}
    assert "cannot tell a coefficient error below" in noise


def test_a_label_with_an_underscore_is_in_the_legend():
    trial = SimpleNamespace(seconds=1.3, worst=lambda measure: 0.07)
    sheet = side_by_side.error_curves("", {"model": {("_mine", 50): {0: trial}}}, True)
    assert [text.get_text() for text in sheet.axes[0].get_legend().get_texts()] == ["_mine"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["dml"]}, "Did you mean 'dlm'"),
        ({"methods": [DummyRegressor()]}, "a mapping from labels"),
        ({"methods": {"mine": 3}}, "estimator must be"),
        ({"methods": {"name": "neural"}}, "Give them a label"),
        ({"methods": {"name": "neural", "network": print}}, "Give them a label"),
        ({"samples": []}, "samples is empty"),
        ({"samples": "many"}, "whole number"),
        ({"seeds": 0}, "seeds is 0"),
        ({"methods": {"mine": KNeighborsRegressor(999)}, "reference": FEW}, "^Your regressor"),
    ],
)
def test_bad_arguments(duffing, arguments, message):
    with pytest.raises(torchfpk.InputError, match=message):
        torchfpk.compare(duffing, **arguments)


def test_a_function_cannot_be_cached(duffing, tmp_path):
    model = duffing.replace(drift=lambda t, x, v: (v, -x - v), sigma=[[0], [1]], params=None)
    with pytest.raises(torchfpk.InputError, match="could not tell"):
        torchfpk.compare(model, cache=tmp_path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("picture", ["own_network.png", "gaussian_process.png"])
def test_a_recipe_gives_the_figure_that_it_prints(workdir, picture):
    page = (Path(__file__).parents[2] / "docs" / "smoothers.md").read_text("utf-8")
    code = re.findall(r"(?s)```python\n(.*?)```", page.split(f"figures/{picture}")[0])[-1]
    scope = {}
    exec(code, scope)
    printed = [float(number) for number in re.findall(r"0\.\d+", code.rsplit("#")[-1])]
    np.testing.assert_allclose(np.ravel(scope["errors"]), printed, rtol=0.5)
    assert len(list(workdir.glob("*/fields.png"))) == 1
