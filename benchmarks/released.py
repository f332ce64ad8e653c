"""This checkout beside the last release, stage by stage, through the public API and the command.

The two take turns, each in a new process, so that a drift in the machine's speed meets both. With
`model=`, only that model is timed, with the given `samples` and `estimator`.
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from io import BytesIO
from itertools import product
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any
from zipfile import ZipFile

from benchmarks.bench import NONLINEAR, Bench
from torchfpk.comparison.table import Row
from torchfpk.errors import InputError, TorchfpkError
from torchfpk.model import Model

RELEASE = "5fc12a6"
_CHECKOUT = Path(__file__).resolve().parents[1]
_SIDES = ("released", "now")
_TURNS, _SEEDS = 3, 3
_LEAST = 0.05  # seconds; a shorter stage is not listed
_LARGE = {"samples": 200_000, "reference": {"name": "montecarlo", "samples": 2_000_000}}
_PASSAGE = {"of": "abs(x)", "levels": 2.1162}  # about 1e-6 on duffing

_CALL = """
import json, os, sys, warnings
import torchfpk

assert torchfpk.__file__.startswith(os.environ["PYTHONPATH"])
warnings.simplefilter("ignore")
source, call, seeds = json.load(sys.stdin)
model = torchfpk.Model.from_file(source) if source.endswith(".yaml") else source
run = torchfpk.first_passage if "of" in call else lambda *a, **k: torchfpk.solve_pairs(*a, **k)[0]
json.dump([run(model, seed=seed, **call).summary["seconds"] for seed in seeds], sys.stdout)
"""


def released(bench: Bench) -> Iterator[Row]:
    """Median seconds of the release and of the checkout, with the code compiled."""
    with tempfile.TemporaryDirectory() as scratch:
        race = _Race(Path(scratch).resolve(), bench.settings.device)
        if bench.model:
            chosen = {"samples": bench.settings.samples, "estimator": bench.settings.estimator.name}
            yield from _stages(race, bench.model.name, race.file(bench.model), chosen)
            return
        for name, estimator in product(NONLINEAR, ("dlm", "neural")):
            yield from _stages(race, f"{name}, {estimator}", name, {"estimator": estimator})
        yield from _stages(race, "duffing, 200,000 paths", "duffing", _LARGE, 1)
        yield from _stages(race, "shear_frame", "shear_frame", {}, 1)
        yield from _stages(race, "duffing, first passage", "duffing", _PASSAGE)
        for task, arguments in (("in all", []), ("without figures", ["plots=false"])):
            turns = [[race.command(side, arguments) for side in _SIDES] for _ in range(1 + _TURNS)]
            yield _row("the default command", task, *map(median, zip(*turns[1:], strict=True)))


def _stages(
    race: "_Race", name: str, source: str, call: dict[str, Any], seeds: int = _SEEDS
) -> Iterator[Row]:
    runs: dict[str, list[dict[str, float]]] = {side: [] for side in _SIDES}
    for _, side in product(range(_TURNS), _SIDES):
        runs[side] += race.call(side, source, call, [0, *range(seeds)])[1:]  # the first compiles
    for stage in runs["released"][0]:
        seconds = [median(run[stage] for run in runs[side]) for side in _SIDES]
        if max(seconds) >= _LEAST:
            yield _row(name, stage, *seconds)


def _row(task: str, stage: str, before: float, now: float) -> Row:
    return {"task": task, "stage": stage, "released": before, "now": now, "ratio": now / before}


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

    def file(self, model: Model) -> str:
        (path := self.scratch / "model.yaml").write_text(json.dumps(model.to_dict()), "utf-8")
        return str(path)

    def call(self, side: str, source: str, call: dict[str, Any], seeds: list[int]) -> Any:
        """The seconds of each seed's stages. `source` is a bundled model's name, or a file."""
        given = json.dumps([source, call | {"device": self._device}, seeds])
        return json.loads(self._python(side, ["-c", _CALL], given))

    def command(self, side: str, arguments: list[str]) -> float:
        script, start = str(self._tree(side) / "scripts" / "run.py"), perf_counter()
        self._python(side, [script, f"device={self._device}", *arguments])
        return perf_counter() - start

    def _tree(self, side: str) -> Path:
        return self._release if side == "released" else _CHECKOUT

    def _python(self, side: str, arguments: list[str], given: str = "") -> str:
        done = subprocess.run(
            [sys.executable, *arguments],
            env=os.environ | {"PYTHONPATH": str(self._tree(side)), "TORCHFPK_CACHE": "cache"},
            cwd=self.scratch,
            input=given,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if done.returncode:
            raise TorchfpkError(f"The {side} run failed: {done.stderr.strip()[-500:]}")
        return done.stdout
