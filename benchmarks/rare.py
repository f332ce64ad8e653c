"""Rare events, beside plain Monte Carlo and beside OpenTURNS's subset simulation."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from time import perf_counter

import numpy as np
import torch
from scipy.linalg import cholesky, toeplitz

from benchmarks.bench import Bench
from torchfpk import first_passage, pipeline
from torchfpk.comparison.table import Row
from torchfpk.errors import InputError
from torchfpk.estimators import neural
from torchfpk.model import Model
from torchfpk.paths.clock import Clock
from torchfpk.pipeline.tail import STANDARD_ERROR
from torchfpk.runtime import backend
from torchfpk.runtime.device import DTYPES, resolve_device
from torchfpk.runtime.modes import torch_modes
from torchfpk.sampling.ensemble import Ensemble

_DEPTH = 1e-8
_PLAIN_PATHS = 2_000_000
_LEVEL, _ACCURACY = 2.1162, 0.1  # Duffing's |x| reaches this with a probability of about 1e-6
_SUBSETS = {0.1: 3000, 0.5: 1000}  # the share kept, OpenTURNS's default first, and samples a stage
_SECONDS = 60.0, 120.0  # of repeated runs: ours, and each of OpenTURNS's


def tails(bench: Bench) -> Iterator[Row]:
    """The whole run with `tail=1e-8`, beside the plain paths that would count 1e-8 as closely.

    Their time is extrapolated from two million, on the same step, with nothing done to them.
    """
    settings = replace(bench.settings, estimator=neural.Options(), tail=_DEPTH)
    for model in bench.models("duffing"):
        pipeline.run(model.problem, replace(settings, tail=0.1))  # so that the loops are compiled
        for seed in bench.seeds:
            start = perf_counter()
            solution = pipeline.run(model.problem, replace(settings, seed=seed))[0]
            seconds = perf_counter() - start
            needed = 1 / (_DEPTH * STANDARD_ERROR**2)
            plain = needed * _seconds_per_path(bench, model, float(solution.statistics["tail_dt"]))
            yield {
                "model": model.name,
                "seed": seed,
                "verified to": next(c.value for c in solution.checks if c.name == "tail"),
                "rare paths": solution.statistics["tail_paths"],
                "seconds": seconds,
                "Monte Carlo seconds, extrapolated": plain,
                "times quicker": plain / seconds,
            }


def _seconds_per_path(bench: Bench, model: Model, dt: float) -> float:
    settings, problem = bench.settings, model.problem
    device, end = resolve_device(settings.device), problem.snapshots[-1]
    clock = Clock(end, round(end / dt))
    like = torch.empty(0, dtype=DTYPES[settings.dtype], device=device)
    with torch_modes(), backend.using(settings.backend):
        for paths in (_PLAIN_PATHS // 20, _PLAIN_PATHS):
            start = perf_counter()
            ensemble = Ensemble(problem.system, clock, paths, 0, like)
            for chunk in ensemble.paths([clock.steps], problem.views[0].observed):
                chunk.states.cpu()  # which waits for the device
    return (perf_counter() - start) / paths


def passage(bench: Bench) -> Iterator[Row]:
    """First passage of Duffing's |x| at 1e-6, with the same step in both packages.

    The error is the scatter of the logarithm over repeated runs, whatever a run claims. Both
    errors fall with the root of the work, which gives the time to an error of 10%.
    """
    if not find_spec("openturns"):
        raise InputError('study=passage needs the bench extra: pip install ".[bench]".')
    model, settings = Model.bundled("duffing"), bench.settings
    chosen = {key: getattr(settings, key) for key in ("device", "dtype", "backend")}
    ask = partial(first_passage, model, "abs(x)", _LEVEL, _ACCURACY, **chosen)

    def ours(seed: int) -> tuple[float, float]:
        last = ask(seed=seed).dataset.isel(time=-1, level=0)
        return float(last["probability"]), float(last["relative_error"])

    steps, quickest = ask().summary["statistics"]["path_steps"], None
    runs: dict[str, Callable[[int], tuple[float, float]]] = {"torchfpk": ours}
    for kept in _SUBSETS:
        runs[f"OpenTURNS, keeping {kept}"] = _subset_simulation(model, steps, kept)
    for name, run in runs.items():
        found: list[tuple[float, float]] = []
        start = perf_counter()
        while len(found) < 5 or perf_counter() - start < _SECONDS[run is not ours]:
            found.append(run(settings.seed + len(found)))
        seconds = (perf_counter() - start) / len(found)
        probabilities, claimed = np.array(found).T
        error = float(np.log(probabilities).std(ddof=1))
        at_equal_error = seconds * (error / _ACCURACY) ** 2
        quickest = quickest or at_equal_error
        yield {
            "package": name,
            "runs": len(found),
            "probability": float(probabilities.mean()),
            "error": error,
            "claimed error": float(claimed.mean()),
            "seconds": seconds,
            "seconds to 10%": at_equal_error,
            "over torchfpk": at_equal_error / quickest,
        }


def _subset_simulation(
    model: Model, steps: int, kept: float
) -> Callable[[int], tuple[float, float]]:
    """With one normal a step, and a whole stage in each call of NumPy."""
    import openturns as ot

    system, values = model.problem.system, model.to_dict()["params"]
    dt, spread = model.problem.snapshots[-1] / steps, np.sqrt(system.initial.covariances[0])
    covariance = toeplitz(system.noises[0].covariance(steps - 1, dt))
    root = values["sigma"] * cholesky(covariance, lower=True)

    def force(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        return -values["eta"] * v - x * (values["alpha"] + values["beta"] * x * x)

    def peak(sample: "ot.Sample") -> np.ndarray:
        normals = np.asarray(sample).T
        x, v = spread @ normals[:2]
        highest = np.abs(x)
        for kick in root @ normals[2:]:
            before = force(x, v)
            next_x, next_v = x + dt * v, v + dt * before + kick
            x, v = x + dt / 2 * (v + next_v), next_v + dt / 2 * (force(next_x, next_v) - before)
            np.maximum(highest, np.abs(x), out=highest)
        return highest[:, None]

    inputs = ot.RandomVector(ot.Normal(steps + 2))
    output = ot.CompositeRandomVector(ot.PythonFunction(steps + 2, 1, func_sample=peak), inputs)

    def run(seed: int) -> tuple[float, float]:
        ot.RandomGenerator.SetSeed(seed)
        algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Greater(), _LEVEL))
        algorithm.setConditionalProbability(kept)
        algorithm.setMaximumOuterSampling(1)
        algorithm.setBlockSize(_SUBSETS[kept])
        algorithm.run()
        result = algorithm.getResult()
        return result.getProbabilityEstimate(), result.getCoefficientOfVariation()

    return run
