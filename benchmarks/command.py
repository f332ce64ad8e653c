"""`python scripts/benchmark.py study=NAME`: the measurements behind the figures in docs/."""

import os
import platform
from collections.abc import Sequence
from pathlib import Path

import torch

from benchmarks import (
    accuracy,
    derivatives,
    errors,
    fitting,
    limits,
    long_runs,
    noises,
    past,
    peers,
    rare,
    rare_accuracy,
    released,
    robustness,
    scale,
    simulation,
    speed,
    stationary,
)
from benchmarks.bench import Bench, Study
from torchfpk.cli.display import print_rows
from torchfpk.cli.job import Job
from torchfpk.cli.launch import launch
from torchfpk.comparison.table import Row, text
from torchfpk.result.spreadsheet import write_csv
from torchfpk.runtime.device import resolve_device
from torchfpk.validation import choice

STUDIES: dict[str, Study] = {
    "stages": speed.stages,
    "equal_error": speed.equal_error,
    "reference_step": speed.reference_step,
    "limits": limits.limits,
    "scaling": scale.scaling,
    "memory": scale.memory,
    "states": scale.states,
    "released": released.released,
    "tails": rare.tails,
    "passage": rare.passage,
    "campaign": rare_accuracy.campaign,
    "deep_passage": rare_accuracy.deep_passage,
    "deep_tails": rare_accuracy.deep_tails,
    "noises": noises.noises,
    "peers": peers.peers,
    "simulation": simulation.simulation,
    "simulation_memory": simulation.simulation_memory,
    "autograd": derivatives.autograd,
    "sensitivities": derivatives.sensitivities,
    "passage_gradient": derivatives.passage_gradient,
    "derivative_cost": derivatives.cost,
    "fit_coverage": fitting.coverage,
    "fit_exact": fitting.exact,
    "fit_published": fitting.published,
    "fit_speed": fitting.speed,
    "fit_scaling": fitting.scaling,
    "storms": long_runs.storms,
    "storm_cost": long_runs.storm_cost,
    "mean_times": long_runs.mean_times,
    "competing": long_runs.competing,
    "stationary": stationary.stationary,
    "stationary_drawn": stationary.stationary_drawn,
    "past_linear": past.linear,
    "past_nonlinear": past.nonlinear,
    "past_cost": past.cost,
    "audit": errors.audit,
    "estimators": errors.estimators,
    "convergence": errors.convergence,
    "tolerance": errors.tolerance,
    "linear": accuracy.linear,
    "refinement": accuracy.refinement,
    "coverage": accuracy.coverage,
    "sweep": robustness.sweep,
}


def main(arguments: Sequence[str] | None = None) -> int:
    return launch(benchmark_job, "benchmark", arguments)


def benchmark_job(job: Job) -> None:
    """Rows are printed and saved as they come, since a study can take minutes."""
    name = job.config["study"]
    choice(name, "study", STUDIES)
    job.claim(f"{name}.csv")
    device = resolve_device(job.settings.device)
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    threads = f"{torch.get_num_threads()} of {os.cpu_count()} threads"
    print(f"{name} on {device} ({where}), {threads}, torch {torch.__version__}", flush=True)

    chosen = any(o.startswith(("model=", "model_file=")) for o in job.config["overrides"])
    model = job.model if chosen else None
    bench = Bench(job.settings, model, job.seeds(), Path(job.config["cache"]), job.folder)
    rows: list[Row] = []
    for row in STUDIES[name](bench):
        rows.append(row)
        write_csv(rows, job.folder / f"{name}.csv")
        print("  " + ", ".join(f"{key} {text(value)}" for key, value in row.items()), flush=True)
    print_rows(rows)
    print(f"Folder: {job.folder}", flush=True)
