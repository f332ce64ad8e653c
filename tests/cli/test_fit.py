import json

import numpy as np
import pytest

import torchfpk
from torchfpk.cli import gather, simulate
from torchfpk.cli.fit import main

MODEL = """
state: [θ]
params: {η: 2, sigma: 0.2}
drift: ["-η*θ + push"]
sigma: [[sigma]]
noise: [{kind: white}]
signals: {push: {times: [0, 20, 100], values: [0, 1, 0.5]}}
initial: {mean: 0}
snapshots: [1]
"""
ASKED = ["model_file=m.yaml", "params=[η,sigma]"]


@pytest.fixture(autouse=True)
def record(workdir):
    """With an empty cell and a NaN."""
    (workdir / "m.yaml").write_text(MODEL, "utf-8")
    times, rng, values = np.arange(1, 201) / 4, np.random.default_rng(0), [0.0]
    for push in np.interp(times - 0.125, [0, 20, 100], [0, 1, 0.5]):
        values.append(0.8 * values[-1] + 0.22 * push + 0.2 * rng.normal())
    cells = [str(value) for value in values[1:]]
    cells[5], cells[90] = "", "NaN"
    rows = "".join(f"{time},{cell}\n" for time, cell in zip(times, cells, strict=True))
    (workdir / "my log.csv").write_text(f"t,angle\n{rows}")
    return times, np.array([float(cell or "nan") for cell in cells])


def test_the_command_writes_the_fit_and_a_model_that_the_others_take(workdir, record, capsys):
    assert main([*ASKED, "data.θ=my log.csv", "error.θ=0.01", "hydra.run.dir=run"]) == 0
    assert "198 observations" in capsys.readouterr().out
    names = {path.name for path in (workdir / "run").iterdir()}
    assert names >= {"fit.nc", "fitted.yaml", "fit.png", "innovations.png", "report.html"}
    model, stored = torchfpk.Model.from_file("m.yaml"), torchfpk.load("run")
    same = torchfpk.fit(model, {"θ": record}, ["η", "sigma"], {"θ": 0.01}, audit=False)
    assert stored.params == same.params and stored.upper == same.upper and not stored.warnings
    assert json.loads((workdir / "run/summary.json").read_bytes())["aic"] == same.aic
    assert stored.forecast(1, audit=False).density().equals(same.forecast(1, audit=False).density())

    written = torchfpk.Model.from_file("run/fitted.yaml")
    assert written.to_dict()["params"] == same.params
    again = torchfpk.fit(written, {"θ": record}, [], {"θ": 0.01}, audit=False)
    assert again.log_likelihood == pytest.approx(same.log_likelihood)
    assert simulate.main(["model_file=run/fitted.yaml", "samples=2", "plots=false"]) == 0
    assert gather.main(["run"]) == 0 and "fitted(η)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("given", "count"),
    [
        ("+data.θ.file=my log.csv", 198),
        ("data.θ={file: my log.csv, columns: [t, angle]}", 198),
        ("data=[{θ: my log.csv}, {θ: my log.csv}]", 396),
    ],
)
def test_the_forms_of_data(given, count, capsys):
    assert main([*ASKED, given, "ranges.η=[0,null]", "audit=false", "plots=false"]) == 0
    assert f"{count} observations" in capsys.readouterr().out


def test_a_refusal_is_one_line(capsys):
    for argument, message in (("seed=1", "data is missing"), ("data.θ=no.csv", "no such file")):
        assert main([*ASKED, argument]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line
    assert simulate.main(["data.x=a.csv"]) == 1
    assert "no setting 'data'" in capsys.readouterr().err
