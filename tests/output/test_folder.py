import gc
import json

import matplotlib as mpl
import pytest

from tests.result import gaussians
from torchfpk import InputError, load
from torchfpk.output import figures
from torchfpk.output.folder import write_numbers, write_pictures
from torchfpk.output.kinds import available

NUMBERS = {"result.nc", "summary.json"}


def write_run(result, folder, overwrite=False, **pictures):
    write_numbers(result, folder, overwrite=overwrite)
    return write_pictures(result, folder, **pictures)


def names(folder):
    return {path.name for path in folder.iterdir()}


def summary(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


def test_a_whole_folder_and_overwriting_it(tmp_path):
    result = gaussians.result(snapshots=[2], reference=True)
    assert write_run(result, tmp_path, animation=True) == []
    pictures = {f"{kind}.png" for kind in available(result)}
    assert names(tmp_path) == NUMBERS | pictures | {"report.html", "density.gif"}
    assert (tmp_path / "report.html").read_text("utf-8").count("<img") == len(pictures)
    written = summary(tmp_path)
    assert written == load(tmp_path).summary
    assert written["seconds"] == {"total": 1.5, "paths": 0.5, "solver": 1.0, "reference": 0}
    assert written["statistics"] == {"steps": 200, "dt": 0.25, "device": "cpu"}
    assert written["errors"] == {"l1": [0.01]}
    assert (written["status"], written["warnings"]) == ("complete", [])

    with pytest.raises(InputError, match="already exists"):
        write_run(gaussians.result(), tmp_path)
    assert summary(tmp_path) == written

    (tmp_path / "notes.txt").touch()
    write_run(gaussians.result(), tmp_path, plots=False, overwrite=True)
    assert names(tmp_path) == NUMBERS | {"notes.txt"}  # no figure of the old result is left
    assert summary(tmp_path)["times"] == [0.5, 2]


def test_a_run_without_snapshots(tmp_path):
    assert write_run(gaussians.stopped(()), tmp_path) == []
    assert names(tmp_path) == NUMBERS | {"moments.png", "exceedance.png", "report.html"}
    assert summary(tmp_path)["warnings"] == ["The solver stopped at t = 2. Use solver=regularized."]
    assert "incomplete (diverged)" in (tmp_path / "report.html").read_text("utf-8")


def test_a_failure_in_plotting_loses_nothing_else(tmp_path, monkeypatch):
    draw = figures.draw

    def faulty(result, kind):
        if kind != "density":
            raise RuntimeError("no font")
        return draw(result, kind)

    monkeypatch.setattr(figures, "draw", faulty)
    faults = write_run(gaussians.result(snapshots=[2]), tmp_path)
    assert faults[0].startswith("surface.png could not be written (RuntimeError: no font)")
    assert summary(tmp_path)["warnings"] == faults
    assert names(tmp_path) == NUMBERS | {"density.png", "report.html"}
    assert load(tmp_path).status == "complete"


def test_ctrl_c_while_plotting_keeps_the_numbers(tmp_path, monkeypatch):
    def interrupt(result, kind):
        raise KeyboardInterrupt

    monkeypatch.setattr(figures, "draw", interrupt)
    hinting = mpl.rcParams["text.hinting"]
    with pytest.raises(KeyboardInterrupt):
        write_run(gaussians.result(), tmp_path)
    assert gc.isenabled() and mpl.rcParams["text.hinting"] == hinting
    assert names(tmp_path) == NUMBERS
