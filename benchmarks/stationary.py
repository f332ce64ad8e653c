"""Stationary laws, and the laws of quantities, against closed forms."""

import math
import warnings
from collections.abc import Iterator
from time import process_time
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.special import erf

from benchmarks.bench import Bench
from torchfpk import AccuracyWarning, InputError, Model, Result, solve
from torchfpk.comparison.table import Row

# The damping, sigma, and the factors of x and x^3 in the spring.
DUFFING = {"one well": (0.3, 0.5, 1.0, 1.0), "two wells": (0.5, 0.4, -1.0, 1.0)}


def duffing(c: float, s: float, a: float, b: float, **fields: Any) -> Model:
    """From rest at x = 1, under white noise."""
    return Model(
        state=["x", "v"],
        params={"c": c, "s": s, "a": a, "b": b},
        drift=["v", "-c*v - a*x - b*x^3"],
        sigma=[[0], ["s"]],
        hurst=0.5,
        quantities={"energy": "v^2/2 + a*x^2/2 + b*x^4/4"},
        initial={"mean": [1, 0]},
        snapshots=[1],
        **fields,
    )


class Boltzmann:
    """The stationary law of `duffing`, exp(-2 c energy / s^2)."""

    def __init__(self, c: float, s: float, a: float, b: float) -> None:
        self._cold, self._spring = 2 * c / s**2, lambda x: a * x**2 / 2 + b * x**4 / 4
        x, step = np.linspace(-6, 6, 6001, retstep=True)
        self._heights = self._spring(x)
        self._shares = np.exp(-self._cold * self._heights)
        self._total = self._shares.sum() * step * math.sqrt(2 * math.pi / self._cold)

    def density(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.exp(-self._cold * np.add.outer(self._spring(x), v**2 / 2)) / self._total

    def energy_below(self, levels: np.ndarray) -> np.ndarray:
        kinetic = np.subtract.outer(levels, self._heights).clip(0)
        return erf(np.sqrt(self._cold * kinetic)) @ self._shares / self._shares.sum()


def joint_error(result: Result, exact: Boltzmann) -> float:
    """In L1, over the nodes."""
    found = result.density()[0]
    x, v = found["x"].values, found["v"].values
    return float(np.abs(found.values - exact.density(x, v)).sum() * (x[1] - x[0]) * (v[1] - v[0]))


def energy_error(result: Result, exact: Boltzmann) -> float:
    """In L1, against the exact mean over a cell about each node, with the mass that they miss."""
    found = result.marginal("energy", result.times[0])
    nodes = found["energy"].values
    edges = np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]]
    masses = np.diff(exact.energy_below(edges))
    return float(np.abs(found.values * np.diff(edges) - masses).sum() + 1 - masses.sum())


def oscillator_variance(c: float, k: float, hurst: float) -> float:
    """Of x'' + c x' + k x = xi, from the spectrum of fractional noise."""
    level = math.gamma(2 * hurst + 1) * math.sin(math.pi * hurst) / math.pi

    def gain(w: float) -> float:
        return 1 / ((k - w * w) ** 2 + (c * w) ** 2)

    top, power = 3 * math.sqrt(k), 1 - 2 * hurst
    slow = quad(gain, 0, top, weight="alg", wvar=(power, 0), limit=200)[0]
    return level * (slow + quad(lambda w: gain(w) * w**power, top, math.inf)[0])


def _row(case: str, error: float, run: Row) -> Row:
    return {"case": case, "error": error, **run}


def _run(model: Model, **settings: Any) -> tuple[Result, Row]:
    start = process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        result = solve(model, stationary=True, **settings)
    summary = result.summary
    return result, {
        "stated": summary["estimated_errors"]["l1"][0],
        "unsettled": summary["statistics"]["stationary_error"],
        "time": float(result.times[0]),
        "warnings": len(result.warnings),
        "seconds": process_time() - start,
        "of which settling": summary["seconds"]["settling"] / summary["seconds"]["total"],
    }


def stationary(bench: Bench) -> Iterator[Row]:
    """Duffing oscillators with tolerance=0.02, and a linear one at H = 0.9 with the defaults."""
    for seed in bench.seeds:
        for name, numbers in DUFFING.items():
            exact, own = Boltzmann(*numbers), {"seed": seed, "tolerance": 0.02}
            result, row = _run(duffing(*numbers), **own)
            yield _row(f"{name}: x, v", joint_error(result, exact), row)
            yield _row(f"{name}: energy, read", energy_error(result, exact), row)
            result, row = _run(duffing(*numbers, observe=["energy"]), **own)
            yield _row(f"{name}: energy, observed", energy_error(result, exact), row)
        linear = Model.bundled("linear").replace(hurst=0.9, bounds=None)
        result, row = _run(linear, seed=seed)
        ratio = float(result.moments("x")["std"][-1]) ** 2 / oscillator_variance(0.4, 1.0, 0.9)
        yield _row("linear, H = 0.9: variance", abs(ratio - 1), row)


def stationary_drawn(bench: Bench) -> Iterator[Row]:
    """Four tilted wells for each seed, in drawn units, from a start in the shallower well.

    The barrier is 1 to 12 times the noise's temperature, so some settle and some cannot. An error
    above the tolerance must come with a warning.
    """
    for seed in bench.seeds:
        rng = np.random.default_rng(seed)
        for barrier in rng.uniform([1, 3, 5, 8], [3, 5, 8, 12]):
            length, rate = 10 ** rng.uniform(-3, 3, 2)
            tilt, heat = rng.uniform(0.2, 1), 1 / (4 * barrier)
            model = Model(
                state=["x"],
                params={"L": length, "r": rate, "f": tilt * heat, "D": heat},
                drift=["r*L*(x/L - (x/L)^3 + f)"],
                sigma=[["L*sqrt(2*D*r)"]],
                hurst=0.5,
                initial={"mean": ["-L"]},
                snapshots=[1 / rate],
            )
            case = f"barrier {barrier:.1f}"
            try:
                result, row = _run(model, seed=seed, tolerance=0.02)
            except InputError:
                yield {"case": case, "refused": 1}
                continue
            found = result.density()[0]
            y = found["x"].values / length
            exact = np.exp((y**2 / 2 - y**4 / 4) / heat + tilt * y)
            error = np.abs(found.values * length * (y[1] - y[0]) - exact / exact.sum()).sum()
            yield _row(case, float(error), row)
