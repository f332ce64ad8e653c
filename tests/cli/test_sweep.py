import csv
import json
from pathlib import Path

import pytest

from torchfpk.cli import gather
from torchfpk.cli.run import main


def gathered():
    assert gather.main(["sweep", "--csv", "table.csv"]) == 0
    with open("table.csv", newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    "launcher",
    [
        ["hydra/launcher=basic"],
        ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"],
        ["hydra/launcher=submitit_local"],
    ],
    ids=["basic", "joblib", "submitit"],
)
def test_a_failed_job_fails_the_sweep_but_not_the_other_jobs(quick, launcher, capsys):
    assert main([*quick, "-m", "model.hurst=1.5,0.6", "hydra.sweep.dir=sweep", *launcher]) == 1
    assert "Job 0 failed" in capsys.readouterr().err
    failed, solved = gathered()
    assert (failed["model.hurst"], failed["status"]) == ("1.5", "failed")
    assert "0.5 <= H < 1" in failed["messages"]
    assert (solved["model.hurst"], solved["status"]) == ("0.6", "complete")
    assert json.loads(Path("sweep/1/summary.json").read_text())["config"]["model"]["hurst"] == [0.6]


def test_a_sweep_becomes_one_table_and_is_not_overwritten(quick, capsys):
    reference = ["reference=montecarlo", "reference.samples=500"]
    command = ["-m", *quick, *reference, "model.drift.1=-x,-sin(x)", "hydra.sweep.dir=sweep"]
    assert main(command) == 0
    capsys.readouterr()
    for row, drift in zip(gathered(), ["-x", "-sin(x)"], strict=True):
        summary = json.loads(Path("sweep", row["folder"], "summary.json").read_text())
        assert summary["config"]["model"]["drift"][1] == row["model.drift.1"].strip("'") == drift
        assert float(row["l1_error"]) == max(summary["errors"]["l1"])
        assert row["samples"] == "200"
    assert capsys.readouterr().out.split()[:4] == ["folder", "model.drift.1", "states", "status"]

    before = Path("sweep/multirun.yaml").read_bytes()
    assert main([*command, "seed=1"]) == 1
    assert "already holds a sweep" in capsys.readouterr().err
    assert Path("sweep/multirun.yaml").read_bytes() == before
    assert gather.main(["sweep", "--csv", "table.csv"]) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_a_sweep_is_in_the_folder_that_it_announces(quick, capsys):
    assert main(["-m", *quick]) == 0
    folder = capsys.readouterr().out.splitlines()[0].split()[-1]
    assert list(Path().glob("multirun/*/*")) == [Path(folder)]
    assert Path(folder, "0/result.nc").exists()


def test_gather_names_what_it_cannot_read(capsys):
    assert gather.main(["nowhere"]) == 1
    assert "no summary.json under nowhere" in capsys.readouterr().err
    Path("summary.json").write_text("[1]")
    assert gather.main(["."]) == 1
    assert "not torchfpk's" in capsys.readouterr().err
