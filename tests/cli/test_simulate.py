import torch

import torchfpk
from torchfpk.cli import gather
from torchfpk.cli.simulate import main

ASKED = ["model_file=small.yaml", "samples=7", "times=[0.13,0.9]", "tangents=true", "seed=3"]


def test_the_command_writes_what_the_function_returns(workdir, capsys):
    assert main([*ASKED, "paths.dt=0.05", "hydra.run.dir=run"]) == 0
    assert "7 paths of x, v at 2 times" in capsys.readouterr().out
    names = {path.name for path in (workdir / "run").iterdir()}
    assert names == {"paths.nc", "summary.json", "paths.png", "report.html"}
    model = torchfpk.Model.from_file("small.yaml")
    same, stored = (
        torchfpk.simulate(model, 7, [0.13, 0.9], 3, True, path_dt=0.05),
        torchfpk.load("run"),
    )
    assert torch.equal(stored.states, same.states) and torch.equal(stored.tangents, same.tangents)
    assert gather.main(["run"]) == 0

    assert main([*ASKED, "hydra.run.dir=run"]) == 1
    assert "overwrite=true" in capsys.readouterr().err


def test_a_refusal_is_one_line(capsys):
    for argument, message in (("samples=1e13", "GB of memory"), ("times=[1,-2]", "starts at 0")):
        assert main([argument]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line
