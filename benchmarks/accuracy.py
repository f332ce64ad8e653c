"""Error against exact answers and under refinement, and what the bands are worth."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from benchmarks.bench import NONLINEAR, Bench
from benchmarks.closed_forms import marginal_error, stationary
from torchfpk import pipeline
from torchfpk.comparison.table import Row
from torchfpk.model import Model
from torchfpk.references.metrics import CELLS
from torchfpk.result.band import student_band
from torchfpk.settings import ReferenceOptions
from torchfpk.solution import Moments

_REPLICATES = 4
_BAND_FLOOR = 1e-4  # the probability of a cell below which the reference is too noisy to cover


def linear(bench: Bench) -> Iterator[Row]:
    """The answers that are exact: the linear oscillator, and two stationary densities."""
    model = Model.bundled("linear")
    settings = replace(bench.settings, reference=ReferenceOptions("exact"), audit=False)
    for half, points in product((6, 8), (81, 161, 241)):
        boxed = model.replace(points=points, bounds=[[-half, half]] * 2)
        (solution,) = pipeline.run(boxed.problem, settings)
        row: Row = {"model": model.name, "points": points, "box": half}
        for time, error in zip(solution.evolution.times, solution.errors["max"], strict=True):
            row[f"max error at t = {time:g}"] = error
        if solution.reference and half == 8:
            pairs = zip(solution.evolution.pdf, solution.reference.pdf, strict=True)
            row["marginals"] = max(marginal_error(*pair, solution.axes) for pair in pairs)
        yield row
    for name in ("duffing", "vanderpol"):
        model = Model.bundled(name).replace(hurst=0.5, snapshots=[30])
        solution = bench.case(model).solve()
        exact = stationary(name, model.to_dict()["params"])(*solution.axes)
        error = marginal_error(solution.evolution.pdf[-1], exact, solution.axes)
        yield {"model": f"{name}, H = 1/2", "points": len(exact), "marginals": error}


def refinement(bench: Bench) -> Iterator[Row]:
    """L1 at the worst snapshot on finer grids, with the same paths."""
    for model in bench.models(*NONLINEAR):
        case = bench.case(model)
        row: Row = {"model": model.name, "default points": case.grid.points[0]}
        for label, points in (("default", None), ("121", 121), ("161", 161)):
            row[f"L1, {label}"] = case.trial(points).worst("l1")
        yield row


def coverage(bench: Bench) -> Iterator[Row]:
    """How often the 95% band of four replicates holds the reference, a band per seed.

    Judged at the snapshots: on the marginals' cells, the probabilities beyond the cells' edges,
    and the four moments of both states.
    """
    for model in bench.models("duffing"):
        case = bench.case(model)
        reference, times = case.reference, case.problem.snapshots

        def at_snapshots(moments: Moments, times: tuple[float, ...] = times) -> np.ndarray:
            return moments.values[[np.abs(moments.times - time).argmin() for time in times]]

        expected = _marginals(reference.cells) | {"moments": at_snapshots(reference.moments)}
        for estimator in ("dlm", "neural"):
            covered: dict[str, list[float]] = {key: [] for key in expected}
            for seed in bench.seeds:
                found = []
                for replicate in range(_REPLICATES):
                    trial = case.trial(estimator=estimator, seed=seed * _REPLICATES + replicate)
                    assert trial.solution
                    moments = at_snapshots(trial.solution.evolution.moments)
                    found.append(_marginals(trial.cells) | {"moments": moments})
                for key, truth in expected.items():
                    each = np.array([values[key] for values in found])
                    low, high = student_band(each.mean(0), each)
                    judged = np.full(truth.shape, key == "moments") | (truth > _BAND_FLOOR)
                    covered[key].append(((low <= truth) & (truth <= high))[judged].mean())
            shares = {key: float(np.mean(each)) for key, each in covered.items()}
            yield {"model": model.name, "estimator": estimator, **shares}


def _marginals(cells: np.ndarray) -> dict[str, np.ndarray]:
    both = np.stack([cells.sum(1), cells.sum(2)])
    inwards = np.stack([both[..., : CELLS // 2], both[..., : CELLS // 2 - 1 : -1]])
    return {"marginals": both, "exceedance": inwards.cumsum(-1)}
