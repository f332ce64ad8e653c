"""A sweep over models, memory, paths and seeds, looking for divergence and negative mass."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.bench import NONLINEAR, Bench
from torchfpk import pipeline
from torchfpk.comparison.table import Row
from torchfpk.model import Model

_HURSTS = (0.5, 0.55, 0.7, 0.85, 0.95)
_SAMPLES = (200, 2000, 20_000)
# Strong memory carries the mass out of the paper's boxes.
_WIDER: dict[str, dict[str, Any]] = {
    "linear": {"bounds": [[-9, 9], [-8, 8]]},
    "vanderpol": {"bounds": [[-4.5, 4.5], [-2.5, 2.5]], "points": [121, 81]},
    "toggle": {"bounds": [[-3, 6], [-3, 6]]},
}


def sweep(bench: Bench) -> Iterator[Row]:
    """Every model, H and number of paths, with the seeds taken in turn; and a long run."""
    for model in bench.models("linear", *NONLINEAR):
        model = model.replace(**_WIDER.get(model.name, {}))
        for i, hurst in enumerate(_HURSTS):
            # Where the coefficients are exact, the paths only enter the checks.
            exact = hurst == 0.5 or model.name == "linear"
            for j, samples in enumerate([_SAMPLES[i % 3]] if exact else _SAMPLES):
                seed = bench.seeds[(i + 2 * j) % len(bench.seeds)]
                yield _run(bench, model.replace(hurst=hurst), samples, seed)
        if model.name == "duffing":
            yield _run(bench, model.replace(snapshots=[100]), 2000, bench.seeds[0])


def _run(bench: Bench, model: Model, samples: int, seed: int) -> Row:
    solution = pipeline.run(model.problem, replace(bench.settings, samples=samples, seed=seed))[0]
    found = solution.evolution
    return {
        "model": model.name,
        "hurst": model.to_dict()["hurst"][0],
        "end": model.problem.snapshots[-1],
        "samples": samples,
        "seed": seed,
        "status": found.status,
        "negative mass": float(found.negative_mass.max()),
        "outflow": float(found.outflow[-1]),
        "mass unaccounted": float(np.ptp(found.mass + found.outflow)),
        "failed checks": " ".join(check.name for check in solution.checks if not check.passed),
        "seconds": solution.seconds["total"],
    }
