"""Storms, mean times and competing events against right values, and what a storm costs."""

import warnings
from collections.abc import Iterator
from time import process_time
from typing import Any

import numpy as np
import torch

from benchmarks.bench import Bench
from torchfpk import AccuracyWarning, Model, first_passage
from torchfpk.comparison.table import Row
from torchfpk.paths.clock import Clock
from torchfpk.sampling.ensemble import Ensemble

_SEA = {"kind": "jonswap", "hs": 4, "tp": 9, "gamma": 3.3}
_DIRECT = 20_000  # storms


def _oscillator(force: str, sigma: float, noise: dict[str, Any], end: float) -> Model:
    fields: dict[str, Any] = {"state": ["x", "v"], "initial": {"mean": [0, 0]}, "snapshots": [end]}
    return Model(drift=["v", force], sigma=[[0], [sigma]], noise=noise, **fields)


def _line(drift: Any, sigma: float, hurst: float, start: float, end: float) -> Model:
    fields: dict[str, Any] = {"state": ["x"], "initial": {"mean": [start]}, "snapshots": [end]}
    return Model(drift=[drift], sigma=[[sigma]], hurst=hurst, **fields)


_STORM = _oscillator("-0.08*v - 0.64*x", 0.02, _SEA, 10_800)


def _peaks(model: Model, dt: float, samples: int) -> np.ndarray:
    """The largest x of plain paths, at their steps."""
    end = model.problem.snapshots[-1]
    paths = Ensemble(model.problem.system, Clock(end, round(end / dt)), samples, 7, torch.empty(0))
    return torch.cat([chunk.states[:, 0].amax(0) for chunk in paths.paths(states=[0])]).numpy()


def storms(bench: Bench) -> Iterator[Row]:
    """The probability of each level within a storm, beside the share of many simulated storms."""
    swell = _SEA | {"hs": 5.5, "tp": 11.3, "gamma": 2}
    cases = {
        "linear, 5% damping": (_STORM, [0.55, 0.6, 0.65, 0.7]),
        "quadratic drag, hardening": (
            _oscillator("-0.05*v - 0.3*v*abs(v) - 0.4*x - 0.9*x^3", 0.03, swell, 7200),
            None,
        ),
        "1% damping": (
            _oscillator("-0.022*v - 1.21*x", 0.05, {"kind": "ou", "tau": 0.8, "std": 1}, 10_800),
            None,
        ),
    }
    for label, (model, given) in cases.items():
        dt = first_passage(model, "x", 0.5, 0.5).summary["statistics"]["path_dt"]
        peaks = _peaks(model, dt, _DIRECT)
        levels = given or np.quantile(peaks, [0.5, 0.8, 0.95, 0.99]).round(3).tolist()
        right = (peaks[:, None] >= levels).mean(0)
        runs = [first_passage(model, "x", levels, 0.05, seed) for seed in bench.seeds]
        for index, (level, true) in enumerate(zip(levels, right, strict=True)):
            ratios = [run.probability[-1, index].item() / true for run in runs]
            yield {
                "system": label,
                "level": level,
                "direct": true,
                "its error": float(np.sqrt((1 - true) / true / _DIRECT)),
                "least ratio": min(ratios),
                "largest ratio": max(ratios),
                "short run": runs[0].summary["statistics"].get("simulated_until"),
            }


def mean_times(bench: Bench) -> Iterator[Row]:
    """Escape from a well. The white cases are Pontryagin's integral; the others are simulated."""
    cases = [
        (0.6, 0.5, 17.73),
        (0.3, 0.5, 1229.9),
        (0.2, 0.5, 1.2314e6),
        (0.3, 0.75, 264),
        (0.25, 0.9, 1180),
    ]
    for sigma, hurst, right in cases:
        model = _line("x - x^3", sigma, hurst, -1, 5)
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            runs = [first_passage(model, "x", 0.5, seed=s, mean_time=True) for s in bench.seeds]
        found, lower, upper = np.array(
            [[r.mean_time.item(), r.mean_time_lower.item(), r.mean_time_upper.item()] for r in runs]
        ).T
        yield {
            "sigma": sigma,
            "H": hurst,
            "right": right,
            "least ratio": found.min() / right,
            "largest ratio": found.max() / right,
            "held": int(((lower <= right) & (right <= upper)).sum()),
            "lower bounds": int(np.isinf(upper).sum()),
            "seconds": float(np.mean([run.summary["seconds"]["total"] for run in runs])),
        }


def competing(bench: Bench) -> Iterator[Row]:
    """Brownian motion with drift reaches 1 before -1 with the probability 1 / (1 + exp(-2 mu))."""
    for drift in (1.0, 0.0, -2.3, -6.9, 6.9):
        model, right = _line(drift, 1, 0.5, 0, 1000), 1 / (1 + np.exp(-2 * drift))
        runs = [first_passage(model, "x", 1, seed=seed, unless="x <= -1") for seed in range(40)]
        yield {
            "drift": drift,
            "right": right,
            "mean ratio": float(np.mean([run.probability.item() for run in runs]) / right),
            "held of 40": sum(run.lower.item() <= right <= run.upper.item() for run in runs),
        }


def storm_cost(bench: Bench) -> Iterator[Row]:
    """Processor seconds for a probability near 1e-3. Plain paths are timed on a few storms."""
    level, spent = 0.77, {}
    first_passage(_STORM, "x", level, 0.5)  # which compiles
    for hours in (3, 30):
        model, start = _STORM.replace(snapshots=[3600 * hours]), process_time()
        runs = [first_passage(model, "x", level, seed=seed) for seed in bench.seeds]
        spent[hours] = (process_time() - start) / len(runs)
        chance, error = np.mean(
            [[r.summary[k][-1][0] for k in ("probability", "relative_error")] for r in runs], 0
        )
        row: Row = {"hours": hours, "P": chance, "error": error, "seconds": spent[hours]}
        if hours == 3:
            dt = runs[0].summary["statistics"]["path_dt"]
            _peaks(model, dt, 256)
            start = process_time()
            _peaks(model, dt, 2048)
            plain = (process_time() - start) / 2048 * (1 - chance) / chance / error**2
            row |= {"plain seconds": plain, "times sooner": plain / spent[hours]}
        yield row | {"over 3 hours": spent[hours] / spent[3]}
