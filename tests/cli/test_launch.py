import os
import subprocess
import sys
from datetime import datetime
from types import SimpleNamespace

import pytest
import torch
import yaml
from omegaconf import OmegaConf
from sklearn.svm import SVR

from torchfpk import estimators
from torchfpk.cli.launch import launch
from torchfpk.model import Model
from torchfpk.model.catalogue import CONF, choices
from torchfpk.settings import Settings


def as_hydra_reads(group, name):
    return OmegaConf.to_container(OmegaConf.load(CONF / group / f"{name}.yaml"))


def test_the_defaults_are_those_of_the_dataclasses(compose):
    job = compose()
    assert job.model.to_dict() == Model.bundled("vanderpol").to_dict()
    assert job.settings == Settings()
    defaults = Settings().to_dict()
    assert defaults.keys() <= job.config.keys()
    assert job.config["paths"] == defaults["paths"]


@pytest.mark.parametrize(
    ("group", "name"),
    [
        *(("estimator", name) for name in sorted({*choices("estimator"), *estimators.available()})),
        *(("solver", name) for name in choices("solver")),
        ("reference", "montecarlo"),
    ],
)
def test_a_group_file_lists_every_option_at_its_default(group, name):
    given = SVR() if name == "regressor" else name  # which has no default
    expected = as_hydra_reads(group, name) | ({} if given == name else {"regressor": "SVR()"})
    assert expected == Settings.from_dict({group: given}).to_dict()[group]


@pytest.mark.parametrize("name", choices("model"))
def test_hydra_reads_a_bundled_model_as_the_package_does(name):
    assert Model.from_dict(as_hydra_reads("model", name)).to_dict() == Model.bundled(name).to_dict()


@pytest.mark.parametrize("name", sorted(set(choices("experiment")) - {"torch"}))
def test_an_experiment_has_the_papers_reference(compose, name):
    job = compose(f"experiment={name}")
    assert f"paper_{job.model.name}" == name
    reference = job.settings.reference
    if name == "paper_linear":
        assert reference.name == "exact"
    else:
        assert (reference.name, reference.samples) == ("montecarlo", 6_000_000)


def test_help_lists_the_models_and_the_common_overrides(capsys):
    assert launch(pytest.fail, "config", ["--help"]) == 0
    text = capsys.readouterr().out
    assert all(name in text for name in (*choices("model"), "model_file=", "grid.points="))


def test_cfg_shows_the_settings(capsys):
    assert launch(pytest.fail, "config", ["--cfg", "job", "model.hurst=0.9"]) == 0
    assert yaml.safe_load(capsys.readouterr().out)["model"]["hurst"] == 0.9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sampels=10", "Did you mean 'samples'?"),
        ("+sampels=10", "Did you mean 'samples'?"),
        ("hurst=0.7", "Did you mean 'model.hurst'?"),
        ("estimator.bin=3", "Did you mean 'estimator.bins'?"),
        ("reference.samples=1000", "a setting of reference=montecarlo"),
        ("model=dufing", "Did you mean 'duffing'?"),
        ("model=small.yaml", "write model_file=small.yaml"),
        ("duffing", "Write key=value"),
        ("model.hurst=0,7", "model.hurst=0,7 gives several values"),
        ("model.snapshots=[1,2", "Check its brackets"),
        ("model_file=absent.yaml", "absent.yaml: there is no such file"),
        ("grid.points=100000", "from 11 to 2001"),
        ("seed=${nothing}", "'nothing' not found"),
        ("hydra.run.dir=small.yaml/inside", "can be written to"),
        pytest.param(
            "device=cuda",
            "needs a GPU",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU"),
        ),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_folder(refusal, workdir, arguments, message):
    assert message in refusal(*arguments.split())
    assert not list(workdir.glob("outputs/*/*"))


def test_runs_in_the_same_second_get_folders_of_their_own(compose, monkeypatch):
    moments = iter(datetime(2030, 1, 1, microsecond=tick) for tick in range(1000))
    monkeypatch.setattr("hydra.core.utils.datetime", SimpleNamespace(now=lambda: next(moments)))
    first, second = compose().folder, compose().folder
    assert first != second
    assert first.parent.name == second.parent.name == "2030-01-01"


def test_ctrl_c_exits_with_130_and_the_process_is_left_as_it_was(capsys):
    def interrupted(job):
        raise KeyboardInterrupt

    before = list(sys.argv), dict(os.environ)
    assert launch(interrupted, "config", []) == 130
    assert capsys.readouterr().err == "Error: Interrupted.\n"
    assert (sys.argv, dict(os.environ)) == before


QUICK_ANSWERS = """
import sys
from torchfpk.cli import gather, run

assert run.main(["--help"]) == 0
for mistake in "sampels=1 samples=1 plots=2 model.hurst=2 model.drift.1=( model_file=no".split():
    assert run.main([mistake]) == 1
assert gather.main(["."]) == 1
sys.exit(" ".join({"torch", "xarray", "matplotlib", "numba"} & set(sys.modules)) or None)
"""


def test_help_and_refusals_import_nothing_that_is_slow():
    done = subprocess.run([sys.executable, "-c", QUICK_ANSWERS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
