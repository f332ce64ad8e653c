import pickle
import random
import re
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from scipy.stats import norm

import torchfpk
from torchfpk import InputError, Model, solve, solve_pairs
from torchfpk.api.solving import run
from torchfpk.output.folder import write_numbers, write_pictures
from torchfpk.settings import Settings

DUFFING = Model.bundled("duffing").replace(snapshots=[0.5], points=41, bounds=[[-2, 2], [-2, 2]])
LINEAR = Model.bundled("linear").replace(snapshots=[0.3, 1], points=61, bounds=[[-5, 3], [-4, 5]])
UNSTABLE = {"name": "plain", "dt": 0.1}
DOCS = Path(__file__).parents[2] / "docs"


def interrupt_at(point):
    def progress(stage, fraction):
        if stage == "solver" and fraction > point:
            raise KeyboardInterrupt

    return progress


def test_the_public_names():
    assert all(getattr(torchfpk, name) is not None for name in torchfpk.__all__)
    assert torchfpk.__version__ == version("torchfpk")
    assert not hasattr(torchfpk, "solver_of_everything")


def test_imports_bring_in_only_what_is_needed():
    script = """if True:
        import sys, torchfpk
        torchfpk.load
        assert "torch" not in sys.modules
        model = torchfpk.Model.bundled("linear").replace(snapshots=[0.05])
        torchfpk.solve(model, samples=200).exceedance("x", 1)
        assert not {"hydra", "omegaconf", "matplotlib"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_linear_model_gives_its_gaussian():
    with warnings.catch_warnings():
        warnings.simplefilter("error", torchfpk.AccuracyWarning)
        result = solve(LINEAR, samples=200, points=[61, 65], reference="exact", path_dt=0.02)
    x = norm(-1.288846, 0.304425**0.5)
    assert float(result.exceedance("x", 3).sel(time=1)) == pytest.approx(x.cdf(-3), rel=0.01)
    assert float(result.quantile("x", 0.99).sel(time=1)) == pytest.approx(x.ppf(0.99), abs=2e-3)
    assert result.density().shape == (2, 61, 65)
    summary = result.summary
    assert max(summary["errors"]["max"]) < 1e-3
    assert summary["config"]["paths"]["dt"] == 0.02
    assert Model.from_dict(summary["config"]["model"]).problem.views[0].points == (61, 65)


def test_a_callable_equals_text():
    """Both depend on time: text that does not is solved in longer intervals than any callable."""
    text = solve(DUFFING.replace(drift=["v", "x - x^3 - v + t/9"]), samples=200)
    function = solve(DUFFING.replace(drift=lambda t, x, v: (v, x - x**3 - v + t / 9)), samples=200)
    np.testing.assert_allclose(function.density(), text.density(), atol=1e-4)


def test_snapshots_come_back_exactly(tmp_path):
    asked = [0.3, 0, 0.4567891, 0.1, 0.3]
    solve(DUFFING.replace(snapshots=asked), samples=200).save(tmp_path / "result.nc")
    result = torchfpk.load(tmp_path)
    assert result.times.tolist() == [0, 0.1, 0.3, 0.4567891]
    for time in asked:
        joint = result.density().sel(time=time)
        np.testing.assert_allclose(
            joint.sum("v") * 0.1, result.marginal("x").sel(time=time), atol=1e-9
        )
    assert float(result.density(0).max()) == pytest.approx(1 / (2 * np.pi * 0.05), rel=1e-5)


@pytest.mark.parametrize("estimator", ["dlm", "neural"])
def test_a_seed_fixes_the_result_and_leaves_global_state_alone(estimator):
    def states():
        return pickle.dumps(
            (torch.get_rng_state().numpy(), np.random.get_state(), random.getstate())
        )

    before = states()
    first = solve(DUFFING, estimator=estimator, samples=200, seed=0)
    assert states() == before
    with torch.random.fork_rng():
        torch.manual_seed(123)
        second = solve(DUFFING, estimator=estimator, samples=200, seed=0)
    xr.testing.assert_equal(first.dataset, second.dataset)


def test_another_seed_gives_another_result():
    first, second = (solve(DUFFING, samples=200, seed=seed).density() for seed in (0, 1))
    assert 0 < np.abs(first - second).max() < 0.02


def test_replicates_and_frames():
    result = solve(DUFFING, samples=200, replicates=3, frames=4)
    data = result.dataset
    np.testing.assert_allclose(data["replicate_marginal_2"].mean("replicate"), result.marginal("v"))
    lower, upper = result.exceedance("v", 0.8, band=True).sel(time=0.5)
    assert 0 < lower < result.exceedance("v", 0.8).sel(time=0.5) < upper < 1.1 * lower
    assert data["frames"].shape == (4, 41, 41)
    np.testing.assert_array_equal(data["frames"][-1], result.density(0.5))


def test_several_pairs():
    model = Model(
        state=["a", "b", "c"],
        drift=["-a", "-b", "-c"],
        sigma=[[1, 0, 0], [0, 0.5, 0], [0, 0, 0.8]],
        hurst=0.5,
        initial={"mean": [0, 0, 1], "cov": 0.2},
        snapshots=[0.3],
        observe=[["a", "b"], ["c", "a"]],
    )
    with pytest.raises(InputError, match="solve_pairs"):
        solve(model)
    first, second = solve_pairs(model, samples=200, points=41)
    assert (first.names, second.names) == (("a", "b"), ("c", "a"))
    assert float(second.moments("c")["mean"][-1]) == pytest.approx(np.exp(-0.3), abs=1e-3)


def test_a_failed_check_is_a_warning_at_the_callers_line():
    with pytest.warns(torchfpk.AccuracyWarning) as caught:
        result = solve(DUFFING.replace(bounds=[[-0.8, 0.8], [-0.8, 0.8]]), samples=200)
    assert [str(warning.message) for warning in caught] == result.warnings
    assert any("bounds" in message for message in result.warnings)
    assert {warning.filename for warning in caught} == {__file__}


def test_divergence_raises_with_the_snapshots_so_far():
    model = LINEAR.replace(snapshots=[0.01, 5])
    with pytest.raises(
        torchfpk.DivergenceError, match=r"diverged at t = .*solver=\{.dt."
    ) as caught:
        solve(model, solver=UNSTABLE, samples=200)
    assert isinstance(caught.value, torchfpk.TorchfpkError)
    partial = pickle.loads(pickle.dumps(caught.value)).result
    assert (partial.status, partial.times.tolist()) == ("diverged", [0.01])


def test_ctrl_c_is_still_an_interrupt_and_keeps_the_snapshots_so_far():
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(LINEAR, samples=200, progress=interrupt_at(0.5))
    assert isinstance(caught.value, torchfpk.Interrupted)
    assert not isinstance(caught.value, Exception)
    assert (caught.value.result.status, caught.value.result.times.tolist()) == (
        "interrupted",
        [0.3],
    )


@pytest.mark.filterwarnings("error::torchfpk.AccuracyWarning")
def test_run_returns_an_incomplete_result_that_can_be_written(tmp_path):
    (result,) = run(LINEAR, Settings.from_dict({"samples": 200}), interrupt_at(-1))
    assert (result.status, len(result.times)) == ("interrupted", 0)
    write_numbers(result, tmp_path)
    assert write_pictures(result, tmp_path) == []
    assert torchfpk.load(tmp_path).warnings[0] == result.failure


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("dufing", {}, "duffing"),
        ("mine.yaml", {}, "Model.from_file"),
        ({"state": ["x", "v"]}, {}, "Model.from_dict"),
        ("duffing", {"estimator": "dml"}, "dlm"),
        ("duffing", {"samples": 0}, "samples"),
        ("duffing", {"frames": -1}, "frames"),
        ("duffing", {"path_dt": -1}, "dt"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(InputError, match=message):
        solve(model, **options)


@pytest.mark.filterwarnings("error::torchfpk.AccuracyWarning")
def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (DOCS / "tutorial.md").read_text("utf-8")
    (model,) = re.findall(r"(?s)```yaml\n(.*?)```", page)
    Path("pendulum.yaml").write_text(model)
    scope = {}
    exec("\n".join(re.findall(r"(?s)```python\n(.*?)```", page)), scope)
    assert Model.from_file("pendulum.yaml").to_dict() == scope["model"].to_dict()
    assert 0 < scope["lower"][-1] < scope["upper"][-1] < 1
    assert Path("marginals.pdf").read_bytes().startswith(b"%PDF")
    xr.testing.assert_equal(scope["again"].dataset, scope["result"].dataset)
