import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np

import torchfpk
from torchfpk.cli import gather
from torchfpk.cli.passage import main

SCRIPT = str(Path(__file__).parents[2] / "scripts" / "passage.py")
ASKED = ["model_file=small.yaml", "of=max(abs(x), v/2)", "levels=[1, pi/2, 50]", "paths.dt=0.05"]


def test_the_command_writes_what_the_function_returns(workdir, capsys):
    assert main([*ASKED, "accuracy=0.3", "hydra.run.dir=run"]) == 0
    assert "first passage of max(abs(x), v/2)" in capsys.readouterr().out
    names = {path.name for path in (workdir / "run").iterdir()}
    assert names == {"passage.nc", "summary.json", "passage.png", "report.html"}
    model = torchfpk.Model.from_file("small.yaml")
    same = torchfpk.first_passage(model, "max(abs(x), v/2)", [1, np.pi / 2, 50], 0.3, path_dt=0.05)
    np.testing.assert_array_equal(torchfpk.load("run").probability, same.probability)
    summary = json.loads((workdir / "run" / "summary.json").read_text())
    assert summary["probability"] == same.probability.values.tolist()
    assert same.table()[1][1][2] in (workdir / "run" / "report.html").read_text("utf-8")
    assert gather.main(["run"]) == 0

    assert main([*ASKED, "hydra.run.dir=run"]) == 1
    assert "overwrite=true" in capsys.readouterr().err


def test_what_is_missing_or_foreign_is_named(capsys):
    for arguments, message in ([[], "'of=abs(x)'"], [[*ASKED, "samples=10"], "no setting"]):
        assert main(arguments) == 1
        assert message in capsys.readouterr().err


def test_a_figure_that_fails_loses_no_number(workdir, monkeypatch, capsys):
    monkeypatch.setattr("torchfpk.output.figures.draw", lambda *arguments: 1 / 0)
    assert main([*ASKED, "levels=1", "hydra.run.dir=run"]) == 0
    assert "ZeroDivisionError" in capsys.readouterr().out
    assert "safe in passage.nc" in (workdir / "run" / "report.html").read_text("utf-8")
    assert torchfpk.load("run").probability[-1] > 0


def test_the_folder_of_a_density_is_refused(capsys):
    Path("run").mkdir()
    Path("run/result.nc").touch()
    assert main([*ASKED, "hydra.run.dir=run", "overwrite=true"]) == 1
    assert "holds a result.nc" in capsys.readouterr().err


def test_two_ranks_give_the_answer_of_one(workdir):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    arguments = [*ASKED, "levels=1", "accuracy=0.03", "dtype=float64", "device=cpu", "plots=false"]
    group = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    group["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    ranks = [
        subprocess.Popen(
            [sys.executable, SCRIPT, *arguments, "hydra.run.dir=shared"],
            env=os.environ | group | {"RANK": rank, "LOCAL_RANK": rank},
        )
        for rank in "01"
    ]
    assert [rank.wait(timeout=180) for rank in ranks] == [0, 0]
    assert main([*arguments, "hydra.run.dir=alone"]) == 0
    shared, alone = torchfpk.load("shared"), torchfpk.load("alone")
    assert shared.summary["statistics"]["paths"] == alone.summary["statistics"]["paths"]
    np.testing.assert_allclose(shared.upper, alone.upper, rtol=1e-9)
