import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from scipy.stats import norm

import torchfpk
from torchfpk import AccuracyWarning, EscapeError, InputError, Model, first_passage
from torchfpk.rare import crossings

ROOT = Path(__file__).parents[2]


def line(drift=0, sigma=1, start=0, **fields):
    fields = {"hurst": 0.5, "snapshots": [0.5, 1], "initial": {"mean": [start]}} | fields
    return Model(state=["x"], drift=[drift], sigma=[[sigma]], **fields)


def brownian(level, drift, time=1.0):
    """The reflection principle, with a drift."""
    direct, reflected = (norm.sf((level + s * drift * time) / time**0.5) for s in (-1, 1))
    return direct + np.exp(2 * drift * level) * reflected


def assert_near(passage, exact, time=-1):
    """Within four of its own standard errors, which are as small as was asked."""
    found = passage.dataset.isel(time=time)
    assert (np.abs(np.log(found["probability"] / exact)) < 4 * found["relative_error"]).all()
    assert (found["lower"] < found["probability"]).all()
    assert (found["probability"] < found["upper"]).all()
    assert passage.dataset["relative_error"][-1].max() <= passage.summary["config"]["accuracy"]


@pytest.fixture(scope="module")
def drifting():
    return first_passage(line(drift=-1), "x", [4.5, 0.3, 2], accuracy=0.15, path_dt=0.125)


def test_brownian_motion_crosses_between_eight_steps_as_in_closed_form(drifting):
    levels = np.array([4.5, 0.3, 2])
    assert drifting.probability.dims == ("time", "level")
    np.testing.assert_array_equal(drifting.probability["level"], levels)
    assert_near(drifting, brownian(levels, -1))
    early = drifting.dataset.isel(time=0, level=[1, 2])
    error = np.log(early["probability"] / brownian(levels[1:], -1, 0.5))
    assert (np.abs(error) < 4 * early["relative_error"]).all()


def test_the_interval_covers_the_exact_answer():
    exact, model = brownian(2.5, -1), line(drift=-1, snapshots=1)
    runs = [first_passage(model, "x", 2.5, 0.3, seed, path_dt=0.25) for seed in range(20)]
    assert sum(run.lower.item() <= exact <= run.upper.item() for run in runs) >= 16
    assert np.mean([run.upper.item() / run.lower.item() for run in runs]) < 2.5


def test_a_moving_level_and_a_sigma_that_depends_on_the_state():
    passage = first_passage(line(sigma="0.5*x", start=1), "2*log(x) - t", 3, 0.15)
    assert_near(passage, brownian(3, -1))


@pytest.mark.filterwarnings("ignore:The time step")  # twice this step is too long for a parabola
def test_a_smooth_peak_between_steps_counts():
    # x = a sin(t) peaks between the steps at 1.4 and 1.75, where it is 1.5% lower.
    model = Model(
        state=["a"],
        drift=[0],
        sigma=[[0]],
        hurst=0.5,
        initial={"mean": [0], "cov": 1},
        snapshots=2.8,
    )
    assert_near(first_passage(model, "a*sin(t)", 5, 0.07, path_dt=0.35), norm.sf(5))


@pytest.mark.parametrize("index", [0.3, 0.75])
def test_a_fractional_maximum_hardly_depends_on_the_step(index):
    model = line(hurst=index, snapshots=1)
    coarse, fine = (first_passage(model, "x", 2, 0.04, path_dt=dt) for dt in (1 / 32, 1 / 128))
    assert coarse.probability.item() == pytest.approx(fine.probability.item(), rel=0.2)


def test_a_way_to_fail_that_is_hidden_behind_a_stop_is_found():
    plane = Model(
        state=["x", "y"],
        drift=[0, 0],
        sigma=np.eye(2),
        hurst=0.5,
        initial={"mean": [0, 0]},
        snapshots=1,
    )
    passage = first_passage(plane, "max(2.5*tanh(x) + 0.3*x, y)", 4.5, 0.2, path_dt=0.1)
    assert_near(passage, brownian(4.5, 0))


def test_an_escape_has_reached_every_level_of_any_quantity():
    # dx = x^2 dt from x0 ends at t = 1 / x0.
    model = line(drift="x^2", sigma=0, initial={"mean": [0], "cov": 0.25**2}, snapshots=1)
    assert_near(first_passage(model, "-x", 100, 0.2), norm.sf(4))


def test_a_drift_may_jump():
    # Under dry friction, |x| has the stationary law exp(-2 |x|), and Kramers's rate holds.
    model = line(drift="-sign(x)", snapshots=[4, 12])
    early, late = first_passage(model, "abs(x)", 3, 0.07).probability.values.ravel()
    assert late - early == pytest.approx(8 * 2 * np.exp(-6), rel=0.3)


def test_certain_and_impossible_events_have_plain_answers():
    passage = first_passage(line(drift=40), "tanh(x)", [-1, 0, 0.5, 2], path_dt=0.25)
    np.testing.assert_array_equal(passage.probability, [[1, 1, 1, 0]] * 2)
    np.testing.assert_array_equal(passage.lower[:, [0, 1, 3]], [[1, 1, 0]] * 2)
    assert 0.98 < passage.lower[0, 2] < 1
    assert passage.upper[:, 3].max() <= crossings.FLOOR
    assert not passage.warnings


def test_a_certain_event_beside_one_that_is_nearly_so():
    passage = first_passage(line(), "x", [-1, 0.005], path_dt=0.001)
    assert passage.probability[-1, 0] == 1
    assert passage.probability[-1, 1] == pytest.approx(brownian(0.005, 0), abs=0.004)


def test_the_callers_defaults_do_not_enter():
    model = line(initial={"mixture": [{"weight": 0.5, "mean": [m]} for m in (0, 1)]})
    plain = first_passage(model, "x", 3, 0.3, path_dt=0.25, device="cpu")
    with torch.device("meta"):
        other = first_passage(model, "x", 3, 0.3, path_dt=0.25, device="cpu")
    xr.testing.assert_equal(plain.probability, other.probability)


def test_the_step_is_cut_until_its_bias_is_small_unless_it_is_given(monkeypatch):
    # x = a exp(3 t), which Heun's method falls short of.
    model = line(drift="3*x", sigma=0, initial={"mean": [0], "cov": 1}, snapshots=1)
    with pytest.warns(AccuracyWarning, match="smaller path_dt="):
        given = first_passage(model, "x", 3 * np.exp(3), path_dt=0.1)
    assert given.probability.item() < 0.8 * norm.sf(3)
    monkeypatch.setattr("torchfpk.sampling.pilot.Pilot.step", lambda *_: 0.1)
    assert_near(first_passage(model, "x", 3 * np.exp(3)), norm.sf(3))


def test_the_limit_of_work_gives_the_estimate_so_far():
    with pytest.warns(AccuracyWarning, match="max_paths"):
        passage = first_passage(line(), "x", 3, 0.001, max_paths=100_000, path_dt=0.25)
    assert passage.summary["statistics"]["paths"] < 150_000
    assert passage.probability[-1].item() == pytest.approx(brownian(3, 0), rel=0.4)


def test_ctrl_c_gives_the_estimate_so_far():
    def progress(stage, done):
        raise KeyboardInterrupt

    with pytest.raises(torchfpk.Interrupted) as stop:
        first_passage(line(), "x", 3, 0.001, path_dt=0.25, progress=progress)
    assert stop.value.result.status == "interrupted"
    assert stop.value.result.probability[-1].item() == pytest.approx(brownian(3, 0), rel=0.5)


def test_paths_that_leave_the_domain_are_refused_only_if_they_have_not_crossed():
    with pytest.raises(EscapeError, match="stop being defined"):
        first_passage(line(start=2), "log(x)", np.log(6), path_dt=0.05)
    passage = first_passage(line(start=5), "-sqrt(x)", -1.5, 0.15, path_dt=0.05)
    assert_near(passage, brownian(2.75, 0))


def test_the_two_forms_of_the_loops_agree():
    found = [
        first_passage(line(hurst=0.7), "x", 3, 0.2, path_dt=0.125, dtype="float64", backend=name)
        for name in ("torch", "numba")
    ]
    np.testing.assert_allclose(found[0].probability, found[1].probability, rtol=1e-6)


def test_batches_side_by_side_give_the_same_answer(monkeypatch):
    found = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        found.append(first_passage(line(snapshots=1), "x", 3, 0.03, path_dt=0.25))
    assert found[0].summary["statistics"]["paths"] > 3e5  # which takes several batches
    assert_near(found[1], brownian(3, 0))
    np.testing.assert_allclose(found[0].probability, found[1].probability, rtol=1e-12)


def test_a_file_loads_again_without_torch(drifting, tmp_path):
    drifting.save(tmp_path)
    loaded = torchfpk.load(tmp_path)
    assert isinstance(loaded, torchfpk.Passage)
    xr.testing.assert_identical(loaded.dataset, drifting.dataset)
    code = "import sys, torchfpk; torchfpk.load('.').summary; assert 'torch' not in sys.modules"
    code = f"import sys; sys.path.insert(0, {str(ROOT)!r}); {code}"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"of": "y"}, "'y'"),
        ({"of": "t + 1"}, "no state"),
        ({"of": None}, "needs a quantity"),
        ({"levels": []}, "levels must be"),
        ({"levels": [1, np.nan]}, "finite"),
        ({"accuracy": 10}, "0.1 for 10%"),
        ({"max_paths": 0}, "max_paths"),
        ({"path_dt": 1e-7}, "Raise path_dt="),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        first_passage(line(), **{"of": "x", "levels": 1} | arguments)


def test_the_manuals_recipe_for_a_ship(tmp_path, monkeypatch):
    manual = (ROOT / "docs" / "rare-events.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    Path("ship.py").write_text(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], "utf-8")
    passage = runpy.run_path("ship.py")["passage"]
    roll, capsize = passage.probability[-1].values
    assert 1e-9 < capsize < 1e-3 < roll < 1
    assert not passage.warnings
    assert Path("capsize.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "of", "level", "published"),
    [("oscillator", "abs(x)", 2.4, 5.1e-7), ("viscous_damper", "abs(u)", 0.06, 3.0e-7)],
)
@pytest.mark.filterwarnings("ignore::torchfpk.AccuracyWarning")
def test_the_published_cases_roughly(name, of, level, published):
    model = Model.from_file(ROOT / "examples" / "passage" / f"{name}.yaml")
    passage = first_passage(model, of, level, 0.3, path_dt=model.problem.snapshots[-1] / 1500)
    assert published / 2.5 < passage.probability[-1].item() < published * 2.5
