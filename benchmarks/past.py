"""Fractional derivatives and delays against independent answers, and what they cost."""

import math
import warnings
from collections.abc import Iterator
from time import process_time
from typing import Any

import numpy as np

from benchmarks import history
from benchmarks.bench import Bench
from torchfpk import AccuracyWarning, Model, Result, solve
from torchfpk.comparison.table import Row

_CELLS, _PATHS = 10, 200_000  # per axis of a comparison; and in it


def oscillator(
    force: str, sigma: float, hurst: float, start: float, end: float, **fields: Any
) -> Model:
    """x'' = force + sigma xi, from rest."""
    fields |= {"state": ["x", "v"], "initial": {"mean": [start, 0]}, "snapshots": [end]}
    return Model(drift=["v", force], sigma=[[0], [sigma]], hurst=hurst, **fields)


def _solved(model: Model, **settings: Any) -> Result:
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        return solve(model, **settings)


def linear(bench: Bench) -> Iterator[Row]:
    """Drawn oscillators, in drawn units of time, against their transfer functions."""
    random = np.random.default_rng(bench.seeds[0])
    cases = [("order", a) for a in (0.1, 0.3, 0.5, 0.7, 0.9)]
    for kind, size in cases + [("periods of delay", p) for p in (0.1, 0.3, 0.7, 1.2, 2.0)]:
        omega, hurst = float(10 ** random.uniform(-2, 2)), float(random.choice([0.35, 0.5, 0.75]))
        gain, end = float(random.uniform(0.3, 0.9)), float(random.uniform(18, 35) / omega)
        if kind == "order":
            c = gain * omega ** (2 - size)
            force, extra = f"-{c}*caputo(x, {size})", lambda s, c=c, a=size: c * s**a
        else:
            c, k, tau = gain * omega, -gain * omega**2 / 2, 2 * math.pi * size / omega
            force = f"-{c}*v - {k}*x(t - {tau})"
            extra = lambda s, c=c, a=(k, tau): c * s + a[0] * np.exp(-s * a[1])  # noqa: E731
        result = _solved(oscillator(f"{force} - {omega**2}*x", 1, hurst, 0, end))
        right = history.deviation(lambda s, f=extra, w=omega: 1 / (s**2 + f(s) + w**2), hurst, end)  # type: ignore[misc]
        found = float(result.moments("x")["std"][-1])
        yield {"kind": kind, "size": size, "H": hurst, "error of std": found / right - 1}


NONLINEAR: dict[str, tuple[str, history.Force, float, float, float, float]] = {
    "hardening, fractional": (
        "-0.6*caputo(x, 0.35) - x - 0.8*x^3",
        lambda x, v, d, ago: -0.6 * d(0.35) - x - 0.8 * x**3,
        0.7,
        0.7,
        0.5,
        6,
    ),
    "pendulum, saturating damper": (
        "-tanh(1.5*caputo(x, 0.75)) - 2*sin(x)",
        lambda x, v, d, ago: -np.tanh(1.5 * d(0.75)) - 2 * np.sin(x),
        0.5,
        0.5,
        1.0,
        5,
    ),
    "Van der Pol, delayed": (
        "0.5*(1 - x^2)*v - x + 0.4*x(t - 2.3)",
        lambda x, v, d, ago: 0.5 * (1 - x**2) * v - x + 0.4 * ago(2.3),
        0.6,
        0.65,
        0.8,
        7,
    ),
    "delayed cubic spring": (
        "-0.9*v - x - 0.3*x(t - 0.6)^3",
        lambda x, v, d, ago: -0.9 * v - x - 0.3 * ago(0.6) ** 3,
        0.6,
        0.4,
        1.0,
        6,
    ),
}


def distance(result: Result, paths: np.ndarray) -> float:
    """In L1, between the result's marginals and the paths', in cells of equal probability."""
    levels, found = np.arange(1, _CELLS) / _CELLS, 0.0
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        for state, values in zip(result.names, paths, strict=True):
            below = result.exceedance(state, np.quantile(values, levels), side="below")[-1].values
            found = max(found, float(np.abs(np.diff(np.r_[0, below, 1]) - 1 / _CELLS).sum()))
    return found


def nonlinear(bench: Bench) -> Iterator[Row]:
    """Beside paths that keep their whole history, whose own noise is about 0.005 in L1."""
    for label, (text, force, *numbers) in NONLINEAR.items():
        sigma, hurst, start, end = numbers
        parts = (
            history.oscillator(force, sigma, hurst, start, end, 200, _PATHS // 20, seed)
            for seed in range(20)
        )
        paths, model = np.concatenate(list(parts), axis=1), oscillator(text, *numbers)
        for name, settings in (("default", {}), ("tolerance=0.01", {"tolerance": 0.01})):
            result = _solved(model, **settings)
            stated = result.summary["estimated_errors"]["l1"][-1]
            yield {
                "system": label,
                "run": name,
                "stated L1": stated,
                "L1 of a marginal": distance(result, paths),
            }


def cost(bench: Bench) -> Iterator[Row]:
    """Processor seconds of a default solve, the least of three, once the loops are compiled."""
    for end in (10, 40, 160):
        seconds = {}
        for name, damping in (("viscous", "v"), ("fractional", "caputo(x, 0.6)")):
            spent = []
            for _ in range(3):
                start = process_time()
                _solved(oscillator(f"-0.5*{damping} - x - x^3", 0.7, 0.7, 0, end))
                spent.append(process_time() - start)
            seconds[name] = min(spent)
        ratio = seconds["fractional"] / seconds["viscous"]
        yield {
            "end": end,
            **seconds,
            "ratio": ratio,
            "per unit of time": seconds["fractional"] / end,
        }
