import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest
from joblib.externals.loky.process_executor import TerminatedWorkerError

import torchfpk
from torchfpk.cli import gather
from torchfpk.cli.launch import launch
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
    assert "H < 1" in failed["messages"]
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


DIES = """
import sys
from torchfpk.cli.launch import launch

def wait(job):
    print("begun", file=sys.stderr, flush=True)
    sys.stdin.read()

launch(wait, "config", sys.argv[1:])
"""


def test_a_dead_job_has_failed_and_old_numbers_are_not_listed_as_new(quick):
    def statuses():
        Path("table.csv").unlink(missing_ok=True)
        return [(row["folder"], row["seed"], row["status"]) for row in gathered()]

    command = ["-m", *quick, "model.snapshots=[0.1]", "hydra.sweep.dir=sweep", "overwrite=true"]
    assert main([*command, "seed=0,1"]) == 0
    assert statuses() == [("0", "0", "complete"), ("1", "1", "complete")]
    program = [sys.executable, "-c", DIES, *command, "seed=5,6"]
    with subprocess.Popen(program, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as sweep:
        try:
            assert sweep.stderr.readline().strip() == b"begun"
            assert statuses() == [("0", "5", "unfinished"), ("1", "1", "stale")]
        finally:
            sweep.kill()
    assert statuses() == [("0", "5", "failed"), ("1", "1", "stale")]
    assert torchfpk.load("sweep/0").status == "complete"  # what was finished is not lost
    assert main([*command, "seed=5"]) == 0
    assert statuses() == [("0", "5", "complete"), ("1", "1", "stale")]


def test_a_launchers_dead_worker_gets_one_line(capsys):
    def killed(job):
        raise TerminatedWorkerError("A worker process was unexpectedly terminated.")

    assert launch(killed, "config", ["-m"]) == 1
    assert "was killed before it could report" in capsys.readouterr().err


def test_gather_lists_estimated_errors_and_passages_and_keeps_text_as_text():
    common = {"status": "complete", "seconds": {"total": 1}, "warnings": [], "config": {}}
    summaries = {
        "=1+1": {"states": ["x"], "estimated_errors": {"l1": [0.01, 0.03, None]}},
        "passage": {"levels": [2, 2.5], "probability": [[0.1, 0.01], [0.2, 0.02]]},
    }
    for name, summary in summaries.items():
        Path("sweep", name).mkdir(parents=True)
        Path("sweep", name, "summary.json").write_text(json.dumps(common | summary))
    density, passage = gathered()
    assert (density["folder"], density["estimated_l1"]) == ("'=1+1", "0.03")
    assert (passage["probability(2)"], passage["probability(2.5)"]) == ("0.2", "0.02")


def test_a_job_that_its_launcher_ends_has_failed():
    def job(job):
        if job.config["seed"]:
            sys.exit(-1)

    assert launch(job, "config", ["-m", "seed=0,1", "hydra.sweep.dir=sweep"]) != 0
    assert [row["status"] for row in gathered()] == ["ended", "failed"]
