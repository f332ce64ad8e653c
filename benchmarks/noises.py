"""What each kind of noise costs beside fractional noise, for the same system and steps."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.bench import Bench
from torchfpk import pipeline
from torchfpk.comparison.table import Row
from torchfpk.model import Model
from torchfpk.solver.schemes import Regularized

STEPS = 600
_SPECTRUM = {"kind": "spectrum", "unit": "rad/s", "sides": 1}
_OMEGA = np.linspace(0.2, 2.5, 40)
_RAGGED = np.exp(-((_OMEGA - 1) ** 2) + 0.4 * np.random.default_rng(0).standard_normal(40)) / 1.7
NOISES: dict[str, dict[str, Any]] = {
    "fractional, H = 0.7": {"kind": "fractional", "hurst": 0.7},
    "fractional, H = 0.3": {"kind": "fractional", "hurst": 0.3},
    "white": {"kind": "white"},
    "ou": {"kind": "ou", "tau": 0.5, "std": 1},
    "jonswap": {"kind": "jonswap", "hs": 4, "tp": 7},
    "kanai_tajimi": {"kind": "kanai_tajimi", "omega_g": 2, "zeta_g": 0.6, "std": 1}
    | {"omega_f": 0.2, "zeta_f": 0.6},
    "kaimal": {"kind": "kaimal", "std": 1, "length": 20, "speed": 10},
    "spectrum, flat band": _SPECTRUM | {"density": "step(4 - f)/4"},
    "spectrum, ragged table": _SPECTRUM | {"frequency": _OMEGA, "density": _RAGGED},
}


def noises(bench: Bench) -> Iterator[Row]:
    """Processor seconds of a whole solve, medians over the seeds, and over the first row's.

    Each run has a noise of its own, so it pays for the embedding and for the kernel's fit. The
    solver's guide is off, since whether it is needed depends on the memory and not on the kind.
    """
    fields: dict[str, Any] = {
        "state": ["x", "v"],
        "drift": ["v", "-0.4*v - x - 0.3*x^3"],
        "sigma": [[0], [0.3]],
        "initial": {"mean": [0.5, 0], "cov": 0.05},
        "snapshots": [20],
        "bounds": [[-3.5, 3.5], [-4, 4]],
    }
    paths = replace(bench.settings.paths, dt=20 / STEPS)
    common = replace(bench.settings, paths=paths, solver=Regularized(guide=False))

    def seconds(entry: dict[str, Any], samples: int, seed: int) -> float:
        settings = replace(common, samples=samples, seed=seed)
        start = time.process_time()
        pipeline.run(Model.from_dict(fields | {"noise": entry}).problem, settings)
        return time.process_time() - start

    first: dict[int, float] = {}
    for name, entry in NOISES.items():
        seconds(entry, 2000, 0)  # whatever is compiled for this kind is then kept
        noise = Model.from_dict(fields | {"noise": entry}).problem.system.noises[0]
        row: Row = {
            "noise": name,
            "normals per step": noise.embedding(STEPS, 20 / STEPS).width / STEPS,
            "modes": 0 if noise.white else len(noise.kernel(STEPS, 20 / STEPS).decay),
        }
        for samples in (2000, 100_000):
            median = float(np.median([seconds(entry, samples, seed) for seed in bench.seeds]))
            row[f"seconds, {samples} paths"] = median
            row[f"ratio, {samples} paths"] = median / first.setdefault(samples, median)
        yield row
