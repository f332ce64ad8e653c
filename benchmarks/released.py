"""This checkout beside the first release, through the public API and the command.

Every measurement has a new process. The checkout runs cold, with an empty cache of compiled code,
and then warm, before and after each run of the release, so that a drift in the machine's speed
meets both. Monte Carlo shares a run with the paths, which do some of the compiling for both.
With `model=`, only that model is timed, in all, with the given `samples` and `estimator`.
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from io import BytesIO
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any
from zipfile import ZipFile

from benchmarks.bench import NONLINEAR, Bench
from torchfpk.comparison.table import Row
from torchfpk.errors import InputError, TorchfpkError
from torchfpk.model import Model

RELEASE = "f215eb9"
_CHECKOUT = Path(__file__).resolve().parents[1]
_MONTE_CARLO, _TANGENTS, _REPEATS, _TURNS = 2_000_000, 200_000, 5, 3

_TRANSCENDENTAL = """\
name: transcendental
state: [x, v]
drift: [v, -0.4*v - 0.3*tanh(2*v) - sin(x) - 0.5*x + 0.8*x*exp(-x^2)]
sigma: [[0], [0.5]]
hurst: 0.7
initial: {mean: [0.5, 0], cov: 0.05}
snapshots: [2, 5, 10]
bounds: [[-3.5, 3.5], [-3.5, 3.5]]
points: 61
"""

_SOLVE = """
import inspect, json, os, sys, warnings
import torchfpk

assert torchfpk.__file__.startswith(os.environ["PYTHONPATH"])
warnings.simplefilter("ignore")
source, calls = json.load(sys.stdin)
model = torchfpk.Model.from_file(source) if source.endswith(".yaml") else source
known = inspect.signature(torchfpk.solve_pairs).parameters
calls = [{key: value for key, value in call.items() if key in known} for call in calls]
json.dump([torchfpk.solve_pairs(model, **call)[0].summary for call in calls], sys.stdout)
"""

Summaries = dict[str, list[dict[str, Any]]]
"""For "released", "cold" and "warm", the summary of each call."""


def released(bench: Bench) -> Iterator[Row]:
    """Seconds of the release and of the checkout, and how many times quicker the checkout is."""
    with tempfile.TemporaryDirectory() as scratch:
        race = _Race(Path(scratch).resolve(), bench.settings.device)
        if bench.model:
            chosen = {"samples": bench.settings.samples, "estimator": bench.settings.estimator.name}
            yield from _in_all(race, bench.model.name, race.file(bench.model), chosen)
            return
        for name in NONLINEAR:
            yield from _paths(race, name, name)
        own = race.scratch / "transcendental.yaml"
        own.write_text(_TRANSCENDENTAL, encoding="utf-8")
        yield from _paths(race, own.stem, str(own))
        yield from _in_all(race, "shear_frame", "shear_frame", {})
        yield from _solver_and_training(race)
        yield from _commands(race)


def _paths(race: "_Race", name: str, source: str) -> Iterator[Row]:
    """The L1 error is between the two stages' answers, so it would show a loss in either."""
    reference = {"name": "montecarlo", "samples": _MONTE_CARLO}
    runs = race.solve(source, [{"samples": _TANGENTS, "reference": reference, "audit": False}])
    errors = {f"L1, {side}": max(runs[side][0]["errors"]["l1"]) for side in ("released", "warm")}
    yield _row(name, f"Monte Carlo, {_MONTE_CARLO:,}", _seconds(runs, "reference")) | errors
    yield _row(name, f"paths and tangents, {_TANGENTS:,}", _seconds(runs, "paths", "tangents"))


def _in_all(race: "_Race", name: str, source: str, call: dict[str, Any]) -> Iterator[Row]:
    runs = race.solve(source, [call])
    total, audit = _seconds(runs, "total"), _seconds(runs, "audit")
    yield _row(name, "in all", total)
    yield _row(name, "in all but the audit", {side: total[side] - audit[side] for side in total})


def _solver_and_training(race: "_Race") -> Iterator[Row]:
    for estimator, stage, task in (
        ("dlm", "solver", "solver"),
        ("neural", "estimator", "training"),
    ):
        calls = [{"estimator": estimator, "seed": seed, "audit": False} for seed in range(_TURNS)]
        yield _row("vanderpol", task, _seconds(race.solve("vanderpol", calls, _TURNS), stage))


def _commands(race: "_Race") -> Iterator[Row]:
    """Wall time from start to exit. The sides take turns, so that a drift in speed meets both."""
    for task, arguments in (("the default command", []), ("--help", ["--help"])):
        race.empty_cache()
        seconds = {"cold": race.command("cold", arguments)}
        sides = ("released", "warm")
        turns = [[race.command(side, arguments) for side in sides] for _ in range(_REPEATS)]
        seconds |= dict(zip(sides, map(median, zip(*turns, strict=True)), strict=True))
        yield _row("vanderpol", task, seconds)


def _seconds(runs: Summaries, *stages: str) -> dict[str, float]:
    """The median over the calls."""
    return {
        side: median(sum(each["seconds"].get(stage, 0.0) for stage in stages) for each in summaries)
        for side, summaries in runs.items()
    }


def _row(model: str, task: str, seconds: dict[str, float]) -> Row:
    row: Row = {"model": model, "task": task, "released": seconds["released"]}
    for side in ("warm", "cold"):
        row |= {side: seconds[side], f"released / {side}": seconds["released"] / seconds[side]}
    return row


class _Race:
    """Runs Python on either tree, in a scratch folder."""

    def __init__(self, scratch: Path, device: str) -> None:
        self.scratch, self._device, self._release = scratch, device, scratch / RELEASE
        archive = ["git", "-C", str(_CHECKOUT), "archive", "--format=zip", RELEASE]
        try:
            packed = subprocess.run(archive, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            raise InputError(
                f"study=released needs git, and a clone that has the commit {RELEASE}."
            ) from None
        ZipFile(BytesIO(packed)).extractall(self._release)
        for tree in (self._release, _CHECKOUT):
            compileall.compile_dir(tree / "torchfpk", quiet=2)
        self.empty_cache()

    def empty_cache(self) -> None:
        self._cache = tempfile.mkdtemp(dir=self.scratch)

    def file(self, model: Model) -> str:
        """The model as a file. Fields that it does not use are left out: the release lacks some."""
        fields = {key: value for key, value in model.to_dict().items() if value}
        if fields.get("calculus") == "stratonovich":
            del fields["calculus"]
        (path := self.scratch / "model.yaml").write_text(json.dumps(fields), encoding="utf-8")
        return str(path)

    def solve(self, source: str, calls: Sequence[dict[str, Any]], turns: int = 1) -> Summaries:
        """`source` is a bundled model's name, or a file. A call holds the keywords of `solve`."""
        self.empty_cache()
        calls = [call | {"device": self._device} for call in calls]
        found: Summaries = {}
        for side in ("cold", "warm", *["released", "warm"] * turns):
            given = json.dumps([source, calls[:1] if side == "cold" else calls])
            found.setdefault(side, []).extend(json.loads(self._python(side, ["-c", _SOLVE], given)))
        return found

    def command(self, side: str, arguments: list[str]) -> float:
        script, start = str(self._tree(side) / "scripts" / "run.py"), perf_counter()
        self._python(side, [script, f"device={self._device}", *arguments])
        return perf_counter() - start

    def _tree(self, side: str) -> Path:
        return self._release if side == "released" else _CHECKOUT

    def _python(self, side: str, arguments: list[str], given: str = "") -> str:
        done = subprocess.run(
            [sys.executable, *arguments],
            env=os.environ | {"PYTHONPATH": str(self._tree(side)), "TORCHFPK_CACHE": self._cache},
            cwd=self.scratch,
            input=given,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if done.returncode:
            raise TorchfpkError(f"The {side} run failed: {done.stderr.strip()[-500:]}")
        return done.stdout
