"""Time beside the project's own Monte Carlo, measured in the same run."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from benchmarks.bench import NONLINEAR, Bench
from torchfpk.comparison import trials as comparison
from torchfpk.comparison.case import Trial
from torchfpk.comparison.table import Row
from torchfpk.paths.clock import Clock
from torchfpk.paths.normals import BLOCK
from torchfpk.pipeline.plan import make_plan
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.integrator import Integrator

_BASELINE_PATHS = (2_000, 20_000, 200_000, 2_000_000)
_STEP_BLOCKS = 1024


def stages(bench: Bench) -> Iterator[Row]:
    """The median seconds of each stage over the seeds, and Monte Carlo's over the total."""
    for model in bench.models("vanderpol", "duffing"):
        case = bench.case(model, "montecarlo")
        medians = {}
        for estimator in ("dlm", "neural"):
            runs = [
                case.solve(estimator=estimator, seed=seed, audit=True).seconds
                for seed in bench.seeds
            ]
            keys = (key for key in runs[0] if key != "reference")
            medians[estimator] = {k: float(np.median([run[k] for run in runs])) for k in keys}
        monte_carlo, steps = case.compute_reference()[1], case.reference_steps
        for estimator, seconds in medians.items():
            ratio = monte_carlo / seconds["total"]
            yield {"model": model.name, "method": estimator, **seconds, "times faster": ratio}
        yield {
            "model": model.name,
            "method": "monte carlo",
            "total": monte_carlo,
            "steps": steps,
            "ns per path and step": 1e9 * monte_carlo / steps / case.settings.reference.samples,
        }


def equal_error(bench: Bench) -> Iterator[Row]:
    """Error against wall time, and how long plain paths with a spline take to the same error."""
    from torchfpk.comparison import side_by_side  # matplotlib is slow to import

    curves = {}
    for model in bench.models(*NONLINEAR):
        case = bench.case(model)
        methods = comparison.read_methods(("dlm", "neural"), case.settings)
        trials = comparison.compare(case, methods, (500, 2000, 8000), bench.seeds)
        baseline = {
            samples: {
                seed: case.spline_trial(False, samples=samples, seed=seed) for seed in bench.seeds
            }
            for samples in _BASELINE_PATHS
        }
        trials |= {("spline", samples): runs for samples, runs in baseline.items()}
        for (method, samples), runs in trials.items():
            row: Row = {"model": model.name, "method": method, "samples": samples}
            for measure in ("l1", "tail"):
                error, seconds = _medians(runs, measure)
                row |= {"seconds": seconds, measure: error}
                if method != "spline":
                    reached = [_medians(each, measure) for each in baseline.values()]
                    row[f"spline / this, {measure}"] = _ratio(error, seconds, reached)
            yield row
        curves[model.name] = trials
    sheet = side_by_side.error_curves("Error at the worst snapshot against wall time", curves, True)
    side_by_side.save(sheet, bench.folder / "equal_error.png")


def _medians(runs: dict[int, Trial], measure: str) -> tuple[float, float]:
    """The error at the worst snapshot, and the seconds."""
    error, seconds = np.median([(run.worst(measure), run.seconds) for run in runs.values()], axis=0)
    return float(error), float(seconds)


def _ratio(error: float, seconds: float, reached: list[tuple[float, float]]) -> str:
    """The baseline's time at an error over `seconds`: interpolated in logs, or else a bound."""
    errors, times = np.log(reached).T
    errors = np.minimum.accumulate(errors)
    ratio = math.exp(np.interp(-math.log(error), -errors, times)) / seconds
    bound = ">" if math.log(error) < errors[-1] else "<" if math.log(error) > errors[0] else ""
    return f"{bound}{ratio:.2g}"


def reference_step(bench: Bench) -> Iterator[Row]:
    """Monte Carlo's bias at its own step and at twice that, on paths that share their noise.

    It is the change in the mean square of either state from a step four times finer than its
    own, in standard errors of `reference.samples` paths, at the worst of eight times.
    """
    for model in bench.models("vanderpol", "duffing"):
        plan = make_plan(model.problem, replace(bench.settings, dtype="float64"))
        system, samples = model.problem.system, _STEP_BLOCKS * BLOCK
        fine = Clock(plan.clock.end, 64 * math.ceil(plan.reference_steps / 16))
        squares: dict[int, list[torch.Tensor]] = {1: [], 4: [], 8: []}
        with plan.stage("paths"):
            like = plan.like("paths", samples)
            for inputs in Ensemble(system, fine, samples, bench.settings.seed, like).inputs():
                for factor, found in squares.items():
                    steps = [k * fine.steps // factor // 8 for k in range(1, 9)]
                    integrator = Integrator(system, fine.coarser(factor), like, steps)
                    found.append(integrator(*inputs).states ** 2)
        truth = torch.cat(squares[1], dim=-1)
        error = truth.std(-1) / math.sqrt(bench.settings.reference.samples)
        for factor in (4, 8):
            change = torch.cat(squares[factor], dim=-1) - truth
            yield {
                "model": model.name,
                "dt": factor * fine.dt,
                "relative bias": float((change.mean(-1) / truth.mean(-1)).abs().max()),
                "bias in standard errors": float((change.mean(-1) / error).abs().max()),
                "its own uncertainty": float((change.std(-1) / error).max())
                / math.sqrt(_STEP_BLOCKS * BLOCK),
            }
