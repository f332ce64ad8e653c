"""Rare events against right answers: drawn problems, deep levels, and published cases."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtri

from benchmarks import drawn
from benchmarks.bench import Bench
from torchfpk import AccuracyWarning, Model, Passage, TorchfpkError, first_passage, solve
from torchfpk.comparison.table import Row
from torchfpk.rare.crossings import FLOOR

_PROBLEMS = 40  # of each kind
_EXAMPLES = Path(__file__).parents[1] / "examples" / "passage"
_PUBLISHED = {"oscillator": ("abs(x)", 2.4, 5.1e-7), "viscous_damper": ("abs(u)", 0.06, 3.0e-7)}

# The levels with the probabilities 1e-2, 1e-3, ..., from a separate splitting code, good to 10%.
_PEAKS = [1.7653, 1.8813, 1.9728, 2.0501, 2.1162, 2.1753, 2.229, 2.2772]  # of abs(x) on duffing
_TAILS = {  # of the first state, upwards, at the last snapshot
    "duffing": [1.4849, 1.6533, 1.7788, 1.882, 1.9691, 2.0438, 2.1098],
    "vanderpol": [1.494, 1.7231, 1.8871, 2.0204, 2.1309, 2.2279, 2.3146],
    "toggle": [3.1642, 3.5358, 3.8272, 4.0773, 4.2952, 4.4918, 4.6718],
}
_DEPTHS = 10.0 ** -np.arange(2, 9)


def _ask(bench: Bench, model: Model | str, of: str, levels: Any, **options: Any) -> Passage:
    chosen = {key: getattr(bench.settings, key) for key in ("device", "dtype", "backend", "seed")}
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        return first_passage(model, of, levels, **chosen | options)


def campaign(bench: Bench) -> Iterator[Row]:
    """Each snapshot and level is an answer, unless it is below the floor or all but certain."""
    for number, kind in enumerate(drawn.KINDS):
        held, ratios, silent, warned, refused = [], [], 0, 0, 0
        for index in range(_PROBLEMS):
            problem = drawn.draw(kind, np.random.default_rng([bench.settings.seed, number, index]))
            try:
                passage = _ask(bench, problem.model, problem.of, problem.levels, seed=index)
            except TorchfpkError:
                refused += 1
                continue
            judged = (problem.exact > 10 * FLOOR) & (problem.exact < 0.99)
            exact = problem.exact[judged]
            found, lower, upper = (
                each.values[judged] for each in (passage.probability, passage.lower, passage.upper)
            )
            held += list((lower <= exact) & (exact <= upper))
            ratios += list(found / exact)
            far = (found > 2 * exact) | (found < exact / 2)
            silent += 0 if passage.warnings else int(far.sum())
            warned += bool(passage.warnings)
        yield {
            "kind": kind,
            "problems": _PROBLEMS,
            "refused": refused,
            "warned": warned,
            "answers": len(held),
            "intervals that hold": float(np.mean(held)),
            "ratio": _span(ratios),
            "off by 2 in silence": silent,
        }


def deep_passage(bench: Bench) -> Iterator[Row]:
    """The result over the right value."""
    falling = Model(
        state=["x"], drift=[-1], sigma=[[1]], hurst=0.5, initial={"mean": [0]}, snapshots=1
    )
    runs = [_ask(bench, falling, "x", 4, path_dt=0.05, seed=seed) for seed in range(100)]
    exact = drawn.brownian(4, 1, -1)
    yield {
        "case": "Brownian motion, 100 seeds",
        "ratio": f"mean {np.mean([run.probability.item() for run in runs]) / exact:.2f}",
        "intervals that hold": sum(run.lower.item() <= exact <= run.upper.item() for run in runs),
    }
    found = _ask(bench, "duffing", "abs(x)", _PEAKS).probability.values[-1]
    yield {"case": "duffing", "ratio": _span(found / 10.0 ** -np.arange(2, 10))}
    for name, (of, level, published) in _PUBLISHED.items():
        model = Model.from_file(_EXAMPLES / f"{name}.yaml")
        model = model.replace(snapshots=model.problem.snapshots[-1])
        runs = [_ask(bench, model, of, level, seed=seed) for seed in bench.seeds]
        yield {"case": name, "ratio": _span([run.probability.item() / published for run in runs])}


def deep_tails(bench: Bench) -> Iterator[Row]:
    """`estimator=neural tail=1e-8` over the right value, at the last snapshot."""
    x = np.linspace(-12, 12, 100_001)
    weight = np.exp(-2 * 0.8 / 0.6**2 * (0.35 * x**2 + np.log(np.cosh(2 * x)) / 2))
    beyond = cumulative_trapezoid(weight[::-1], initial=0)
    softening = Model(
        name="spring 0.7 x + tanh 2x",
        state=["x", "v"],
        drift=["v", "-0.8*v - 0.7*x - tanh(2*x)"],
        sigma=[[0], [0.6]],
        hurst=0.5,
        initial={"mean": [0, 0], "cov": 0.1},
        snapshots=25,
    )
    stretched = Model(  # x is the sinh of fractional Brownian motion
        name="sinh of fractional Brownian motion",
        state=["x"],
        drift=[0],
        sigma=[["0.3*sqrt(1 + x^2)"]],
        hurst=0.85,
        initial={"mean": [0]},
        snapshots=1.4,
    )
    cases = [(Model.bundled(name), np.array(levels)) for name, levels in _TAILS.items()]
    cases += [
        (softening, np.interp(np.log(_DEPTHS), np.log(beyond[1:] / beyond[-1]), x[::-1][1:])),
        (stretched, np.sinh(-0.3 * 1.4**0.85 * ndtri(_DEPTHS))),
    ]
    for model, levels in cases:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            result = solve(model, estimator="neural", tail=1e-8, seed=bench.settings.seed)
            found = result.exceedance(result.names[0], levels, side="above").isel(time=-1)
        yield {
            "case": model.name,
            "ratio": _span(found / _DEPTHS),
            "warnings": len(result.warnings),
        }


def _span(ratios: Any) -> str:
    return f"{np.min(ratios):.2f} to {np.max(ratios):.2f}"
