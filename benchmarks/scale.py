"""How time and memory grow with the paths, the duration and the number of states."""

import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import torch

from benchmarks.bench import Bench
from torchfpk import pipeline
from torchfpk.comparison.table import Row
from torchfpk.model import Model
from torchfpk.settings import Settings


def scaling(bench: Bench) -> Iterator[Row]:
    """The cost of ten times the paths, and of ten times the duration: medians over the seeds."""
    for model in bench.models("vanderpol", "duffing"):
        end = model.problem.snapshots[-1]
        short, long = (bench.case(model.replace(snapshots=[t])) for t in (end, 10 * end))
        runs = ((short, 2000), (short, 20_000), (short, 200_000), (long, 2000))
        for estimator in ("dlm", "neural"):
            seconds = [
                [
                    case.solve(estimator=estimator, samples=samples, seed=seed).seconds["total"]
                    for case, samples in runs
                ]
                for seed in bench.seeds
            ]
            base, more, most, longer = np.median(seconds, axis=0).tolist()
            yield {
                "model": model.name,
                "estimator": estimator,
                "seconds": base,
                "20,000 / 2000 paths": more / base,
                "200,000 / 20,000 paths": most / more,
                "ten times the duration": longer / base,
            }


def memory(bench: Bench) -> Iterator[Row]:
    """Seconds and peak memory of the largest runs, each in a new process."""
    (model,) = bench.models("duffing")
    jobs: list[tuple[str, Model, dict[str, Any]]] = [
        (
            "Monte Carlo",
            model,
            {"reference": {**vars(bench.settings.reference), "name": "montecarlo"}},
        )
    ]
    for name in ("dlm", "neural"):
        jobs.append((f"1e6 paths, {name}", model, {"estimator": name, "samples": 10**6}))
        jobs.append((f"t = 200, {name}", model.replace(snapshots=[200]), {"estimator": name}))
    for job in jobs:
        yield _in_new_process(bench, *job)


def states(bench: Bench) -> Iterator[Row]:
    """Seconds and peak memory of a system with many states."""
    for model in bench.models("shear_frame"):
        changes = {"estimator": "neural", "samples": 20_000}
        yield _in_new_process(bench, "20,000 paths, neural", model, changes)


def _in_new_process(bench: Bench, label: str, model: Model, changes: dict[str, Any]) -> Row:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        measured = pool.submit(_measure, model.to_dict(), bench.settings.to_dict() | changes)
        return {"model": model.name, "run": label, **measured.result()}


def _measure(fields: dict[str, Any], settings: dict[str, Any]) -> Row:
    import resource  # not on Windows

    (solution, *_) = pipeline.run(Model.from_dict(fields).problem, Settings.from_dict(settings))
    unit = 1 if sys.platform == "darwin" else 1024
    row: Row = {
        "status": solution.evolution.status,
        "seconds": solution.seconds["total"] + solution.seconds["reference"],
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9,
    }
    if torch.cuda.is_initialized():
        row["peak GB on the GPU"] = torch.cuda.max_memory_allocated() / 1e9
    return row
