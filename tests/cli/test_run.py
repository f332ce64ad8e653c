import errno
import io
import json
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchfpk
from tests.result import gaussians
from torchfpk import pipeline
from torchfpk.cli import display, run
from torchfpk.cli.run import main, print_density
from torchfpk.output import figures
from torchfpk.output import folder as run_folder


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


def test_a_run_writes_what_the_api_computes_and_says_where(quick, workdir, capsys):
    assert main([*quick, "seed=3", "reference=montecarlo", "reference.samples=1e3"]) == 0
    (folder,) = workdir.glob("outputs/*/*")
    assert sorted(path.name for path in folder.iterdir()) == ["result.nc", "summary.json"]
    expected = torchfpk.solve(torchfpk.Model.from_file("small.yaml"), samples=200, seed=3)
    np.testing.assert_array_equal(torchfpk.load(folder).density(), expected.density())
    written = summary(folder)
    assert written["config"]["seed"] == 3
    assert written["config"]["model"]["params"] == {"damping": 0.5}
    printed = capsys.readouterr().out
    assert f"{written['errors']['l1'][-1]:.2g}" in printed
    assert printed.endswith(f"Folder: {folder}\n")


def test_a_result_is_replaced_only_on_request(quick, capsys, monkeypatch):
    command = [*quick, "hydra.run.dir=out"]
    assert main(command) == 0
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    with monkeypatch.context() as patch:
        patch.setattr(
            pipeline, "run", lambda *arguments, **options: pytest.fail("it began to solve")
        )
        assert main([*command, "seed=1"]) == 1
        assert "overwrite=true" in capsys.readouterr().err
        assert main([*command, "seed=1", "overwrite=no"]) == 1
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before
    assert main([*command, "seed=1", "overwrite=true"]) == 0
    assert summary()["config"]["seed"] == 1


def test_further_pairs_go_into_subfolders(quick):
    assert main([*quick, "hydra.run.dir=out", "model.observe=[[x,v],[v,x]]"]) == 0
    assert torchfpk.load("out").names == ("x", "v")
    assert torchfpk.load("out/v_x").names == ("v", "x")
    assert main([*quick, "hydra.run.dir=out", "overwrite=true"]) == 0
    assert not Path("out/v_x").exists()  # it would pass for a part of the new run


def test_an_animation_has_more_frames_than_snapshots(quick, monkeypatch):
    monkeypatch.setattr(run, "_FRAMES", 4)
    assert main([*quick, "hydra.run.dir=out", "animation=true"]) == 0
    with Image.open("out/density.gif") as gif:
        assert gif.n_frames == 4


def test_a_fault_in_plotting_is_a_warning(quick, monkeypatch, capsys):
    monkeypatch.setattr(figures, "draw", lambda *arguments: 1 / 0)
    assert main([*quick, "hydra.run.dir=out", "plots=true"]) == 0
    assert "Warning: density.png could not be written" in capsys.readouterr().out
    assert torchfpk.load("out").status == "complete"


def test_a_diverged_run_is_written_and_fails(quick, capsys):
    unstable = ["solver=plain", "model.drift.1=-x", "model.hurst=0.95", "model.snapshots=[0.1,9]"]
    assert main([*quick, *unstable, "grid.points=61", "hydra.run.dir=out"]) == 1
    result = torchfpk.load("out")
    assert (result.status, result.times.tolist()) == ("diverged", [0.1])
    assert result.failure in capsys.readouterr().err


def test_ctrl_c_keeps_the_snapshots_so_far(quick, monkeypatch):
    def impatient(stage, fraction):
        if stage == "solver" and fraction > 0.6:
            raise KeyboardInterrupt

    monkeypatch.setattr(display, "silent", impatient)
    assert main([*quick, "hydra.run.dir=out"]) == 130
    assert (summary()["status"], summary()["times"]) == ("interrupted", [0.2])


def test_paths_that_escape_end_the_run_with_one_message(quick, capsys):
    assert main([*quick, "model.drift.1=x**3", "model.snapshots=[20]"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "escape" in line


def test_a_terminal_shows_the_stage(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with display.progress_bar() as progress:
        progress("tangents", 0.5)
    shown = capsys.readouterr().err
    assert "tangents" in shown
    assert "50%" in shown


def test_sigterm_keeps_the_snapshots_and_its_echo_loses_nothing(quick, monkeypatch):
    def terminate(stage, fraction):
        if stage == "solver" and fraction > 0.6:
            assert callable(signal.getsignal(signal.SIGTERM))  # or this would end the tests
            signal.raise_signal(signal.SIGTERM)

    def echo(*arguments, **options):
        signal.raise_signal(signal.SIGTERM)
        return pictures(*arguments, **options)

    pictures, before = run_folder.write_pictures, signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr(display, "silent", terminate)
    monkeypatch.setattr(run_folder, "write_pictures", echo)
    monkeypatch.setattr(run, "print_density", lambda *arguments: Path("closed").touch())
    assert main([*quick, "hydra.run.dir=out"]) == 130
    assert (summary()["status"], summary()["times"]) == ("interrupted", [0.2])
    assert Path("closed").exists()
    assert signal.getsignal(signal.SIGTERM) == before


def test_ctrl_c_waits_for_the_numbers_to_be_written(quick, monkeypatch):
    def impatient(*arguments, **options):
        signal.raise_signal(signal.SIGINT)
        write(*arguments, **options)

    write = run_folder.write
    monkeypatch.setattr(run_folder, "write", impatient)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main([*quick, "hydra.run.dir=out"]) == 130
    finally:
        signal.signal(signal.SIGINT, before)
    assert summary()["status"] == torchfpk.load("out").status == "complete"


@pytest.mark.parametrize("obstacle", ["quota", "file", "folder", "passage"])
def test_a_folder_that_cannot_be_written_is_found_before_the_solve(
    quick, monkeypatch, capsys, obstacle
):
    def over_quota(descriptor):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    Path("out").mkdir()
    if obstacle == "quota":
        monkeypatch.setattr(os, "fsync", over_quota)
    elif obstacle == "passage":
        Path("out/passage.nc").touch()
    elif obstacle == "file":
        Path("out/v_x").touch()
    else:
        Path("out/result.nc").mkdir()
    monkeypatch.setattr(pipeline, "run", lambda *arguments, **options: pytest.fail("it solved"))
    assert main([*quick, "hydra.run.dir=out", "overwrite=true", "model.observe=[[x,v],[v,x]]"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "hydra.run.dir" in line
    assert not list(Path("out").glob(".*"))


def test_a_lack_of_device_memory_gets_one_line(quick, monkeypatch, capsys):
    def exhausted(stage, fraction):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 20.00 MiB.")

    monkeypatch.setattr(display, "silent", exhausted)
    assert main(quick) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "ran out of memory" in line


def test_the_closing_table_has_the_estimated_errors_and_the_densitys_origin(capsys):
    found = gaussians.first_state(gaussians.solution())
    print_density(gaussians.wrap(found, name="well"))
    assert "well: p(x) on 41 points from 2,000 paths" in capsys.readouterr().out
    statistics = {"method": "paths", "density_paths": 3_000_000}
    estimates = {"l1": [0.0123, 0.0045], "tail_depth": [1e-4, np.nan]}
    print_density(gaussians.wrap(replace(found, statistics=statistics, estimated_errors=estimates)))
    header, origin, titles, _, first, second = capsys.readouterr().out.splitlines()
    assert "2,000" not in header
    assert "paths" in origin and "3,000,000" in origin
    assert titles.split()[-4:] == ["estimated", "l1", "tail", "depth"]
    assert (first.split()[-2:], second.split()[-1]) == (["0.012", "1e-04"], "0.0045")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_run_is_whole_in_a_folder_whose_name_is_latin_1(quick, workdir, monkeypatch):
    (folder := workdir / os.fsdecode(b"caf\xe9")).mkdir()
    Path("small.yaml").rename(folder / "small.yaml")
    monkeypatch.chdir(folder)
    monkeypatch.setattr(run_folder, "available", lambda result: [])
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "utf-8"))
    assert main([*quick, f"model_file={folder}/small.yaml", "hydra.run.dir=out", "plots=true"]) == 0
    assert torchfpk.load("out").status == "complete"
    assert Path("out/report.html").exists()
