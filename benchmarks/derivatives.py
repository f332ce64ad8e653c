"""Derivatives against exact ones and against separate runs, and what they cost."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from time import process_time
from typing import Any, cast

import numpy as np
import torch
from scipy.integrate import dblquad
from scipy.interpolate import CubicSpline
from scipy.stats import norm

from benchmarks.bench import Bench
from benchmarks.simulation import peak
from torchfpk import AccuracyWarning, Model, Result, first_passage, simulate, solve
from torchfpk.comparison.table import Row

_TAIL = 0.01  # the probability whose derivative is judged


def _slope(function: Callable[..., Any], values: Mapping[str, float], name: str) -> Any:
    step = 1e-4 * (abs(values[name]) or 1)
    after, before = (function(**{**values, name: values[name] + h}) for h in (step, -step))
    return (after - before) / (2 * step)


def _relaxation_variance(c: float, H: float, end: float) -> float:
    """Of x' = -c x + xi from 0, as x = B(end) - c times the integral of exp(-c (end - s)) B(s)."""

    def covariance(s: float, t: float) -> float:
        return (s ** (2 * H) + t ** (2 * H) - abs(t - s) ** (2 * H)) / 2

    def integrand(s: float, t: float) -> float:
        both = c * c * math.exp(-c * (2 * end - s - t)) * covariance(s, t)
        return 2 * both - 2 * c * math.exp(-c * (end - t)) * covariance(t, end) / t

    return end ** (2 * H) + dblquad(integrand, 0, end, 0, lambda t: t, epsabs=1e-10)[0]


def autograd(bench: Bench) -> Iterator[Row]:
    """The variance of x' = -c x + xi at t = 3 from 40,000 paths, over the exact derivative."""
    for hurst in (0.3, 0.5, 0.7):
        values = {"c": 0.8, "H": hurst}
        exact = {n: _slope(partial(_relaxation_variance, end=3.0), values, n) for n in values}
        fields: dict[str, Any] = {"state": ["x"], "sigma": [[1]], "hurst": "H", "snapshots": [3]}
        for seed in bench.seeds:
            given = {n: torch.tensor(value, requires_grad=True) for n, value in values.items()}
            layer = torch.nn.Linear(1, 1, bias=False)
            torch.nn.init.constant_(layer.weight, values["c"])

            def drift(t: Any, x: Any, layer: Any = layer) -> Any:
                return [-layer(x[..., None])[..., 0]]

            for own, params in ((["-c*x"], given), (drift, {"H": hurst})):
                model = Model(**fields, drift=own, params=params, initial={"mean": [0]})
                simulate(model, 40_000, 3, seed)["x"].var().backward()
            found = {"c": given["c"].grad, "H": given["H"].grad, "weight": layer.weight.grad}
            ratios = {
                n: float(g.sum()) / exact.get(n, exact["c"])
                for n, g in found.items()
                if g is not None
            }
            yield {"H": hurst, "seed": seed, **{f"ratio, {n}": r for n, r in ratios.items()}}


def _oscillator(force: str, end: float, params: dict[str, Any], **fields: Any) -> Model:
    given: dict[str, Any] = {"hurst": 0.5, "initial": {"mean": [0, 0], "cov": 0.1}} | fields
    return Model(
        state=["x", "v"],
        drift=["v", force],
        sigma=[[0], ["s"]],
        snapshots=[end],
        params=params,
        **given,
    )


def _gibbs(x: np.ndarray, v: np.ndarray, c: float, k: float, b: float, s: float) -> np.ndarray:
    pdf = np.exp(-2 * c / s**2 * (v[None] ** 2 / 2 + (k * x**2 / 2 + b * x**4 / 4)[:, None]))
    return pdf / (pdf.sum() * (x[1] - x[0]) * (v[1] - v[0]))


def _gaussian(model: Model, x: np.ndarray, v: np.ndarray, **params: float) -> np.ndarray:
    box = [[x[0], x[-1]], [v[0], v[-1]]]
    moved = model.replace(params=params, bounds=box, points=[len(x), len(v)])
    return solve(moved, reference="exact", audit=False).dataset["reference_pdf"].values[-1]


def sensitivities(bench: Bench) -> Iterator[Row]:
    """The worst relative error over the seeds, at the last snapshot."""
    values, spring = {"c": 0.45, "k": 1.3, "s": 0.6}, "-c*v - k*x - b*x^3"
    linear = {
        "linear, fractional": _oscillator("-c*v - k*x", 5, values | {"H": 0.7}, hurst="H"),
        "linear, rough": _oscillator("-c*v - k*x", 5, values | {"H": 0.3}, hurst="H"),
        "linear, JONSWAP": _oscillator(
            "-c*v - k*x",
            12,
            values | {"tp": 7.0},
            hurst=None,
            noise={"kind": "jonswap", "hs": 3, "tp": "tp"},
        ),
    }
    stationary = {
        "one well": _oscillator(spring, 16, {"c": 0.8, "k": 0.9, "b": 0.7, "s": 0.9}),
        "two wells": _oscillator(spring, 25, {"c": 0.7, "k": -1.1, "b": 0.9, "s": 0.65}),
    }
    for label, model in (linear | stationary).items():
        params, samples = model.to_dict()["params"], 2000 if label in linear else 20_000
        law = partial(_gaussian, model) if label in linear else cast(Any, _gibbs)
        errors: dict[str, list[Row]] = {name: [] for name in params}
        for seed in bench.seeds:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                result = solve(model, samples=samples, seed=seed, sensitivities=list(params))
                axes = [result.density()[state].values for state in result.names]
                pdf = partial(law, *axes)
                for name in params:
                    errors[name].append(
                        _errors(result, name, pdf(**params), _slope(pdf, params, name))
                    )
        for name, rows in errors.items():
            worst = {key: max(float(row[key]) for row in rows) for key in rows[0]}
            yield {"system": label, "wrt": name, **worst}


def _errors(result: Result, name: str, pdf: np.ndarray, slope: np.ndarray) -> Row:
    x, v = (result.density()[state].values for state in result.names)
    fine = np.linspace(x[0], x[-1], 4001)

    p, dp = (CubicSpline(x, each.sum(1) * (v[1] - v[0]))(fine) for each in (pdf, slope))
    above, change = (each[::-1].cumsum()[::-1] * (fine[1] - fine[0]) for each in (p, dp))
    at = int(np.abs(above - _TAIL).argmin())
    pairs = {
        "density": (result.density(wrt=name)[-1], slope),
        "marginal": (result.marginal("x", wrt=name)[-1], np.interp(x, fine, dp)),
        "std": (
            result.moments("x", wrt=name)["std"][-1],
            (dp @ fine**2) / 2 / np.sqrt((p @ fine**2) * p.sum()),
        ),
        "exceedance": (result.exceedance("x", fine[at], side="above", wrt=name)[-1], change[at]),
        "quantile": (result.quantile("x", 1 - above[at], wrt=name)[-1], change[at] / p[at]),
    }
    stated = result.summary["sensitivities"][name]
    return {
        "stated": stated["error"][-1] / stated["size"][-1],
        "share in x": np.abs(dp).sum() * (fine[1] - fine[0]) / stated["size"][-1],
    } | {
        key: float(np.abs(found.values - exact).sum() / np.abs(exact).sum())
        for key, (found, exact) in pairs.items()
    }


def _brownian(mu: float, s: float, level: float = 4.27, end: float = 2.0) -> float:
    late, mirrored = (norm.sf((level + sign * mu * end) / (s * end**0.5)) for sign in (-1, 1))
    return float(late + np.exp(2 * mu * level / s**2) * mirrored)


_RARE = {  # a system, a quantity and a level that it reaches with a probability near 1e-6
    "pendulum with drag": (
        _oscillator(
            "-c*v*(1 + abs(v)) - k*sin(x)",
            9,
            {"c": 0.35, "k": 2.2, "s": 0.42, "H": 0.66},
            hurst="H",
            initial={"mean": [0, 0]},
        ),
        "abs(x)",
        1.5,
    ),
    "a mooring under waves": (
        _oscillator(
            "-c*v - 1.6*x - k*max(x - 1, 0)",
            14,
            {"c": 0.3, "k": 2.5, "s": 0.5, "tp": 6.0},
            hurst=None,
            noise={"kind": "jonswap", "hs": 4, "tp": "tp"},
            initial={"mean": [0, 0]},
        ),
        "x",
        3.0,
    ),
    "escape from a well": (
        Model(
            state=["x"],
            drift=["a*x - x^3 + F*sin(1.3*t)"],
            sigma=[["s"]],
            hurst="H",
            snapshots=[6],
            initial={"mean": [-1.1]},
            params={"a": 1.25, "F": 0.2, "s": 0.195, "H": 0.6},
        ),
        "x",
        0.5,
    ),
}


def passage_gradient(bench: Bench) -> Iterator[Row]:
    """Brownian motion has a closed form. The others have two more runs, to an accuracy of 2%."""
    values = {"mu": -0.3, "s": 0.7}
    walk = Model(
        state=["x"],
        drift=["mu"],
        sigma=[["s"]],
        hurst=0.5,
        initial={"mean": [0]},
        snapshots=[2],
        params=values,
    )
    exact = [_slope(_brownian, values, name) for name in values]
    for accuracy, seeds in ((0.1, range(100)), (0.04, bench.seeds)):
        yield from _judged("Brownian motion", walk, "x", 4.27, exact, accuracy, list(seeds))
    for label, (model, of, level) in _RARE.items():
        params = model.to_dict()["params"]

        def chance(
            seed: int, model: Model = model, of: str = of, level: float = level, **moved: float
        ) -> float:
            return first_passage(
                model.replace(params=moved), of, level, 0.02, seed
            ).probability.item()

        rough = first_passage(model, of, level, sensitivities=list(params))
        centre, exact = chance(1000), []
        for name, slope in zip(params, rough.gradient.values.ravel(), strict=True):
            step = min(0.7 * rough.probability.item() / abs(slope), 0.15 * params[name])
            after, before = (
                chance(1001 + k, **{name: params[name] + h}) for k, h in enumerate((step, -step))
            )
            exact.append(centre * math.log(after / before) / (2 * step))
        for accuracy in (0.1, 0.04):
            yield from _judged(label, model, of, level, exact, accuracy, bench.seeds)


def _judged(
    label: str,
    model: Model,
    of: str,
    level: float,
    exact: list[float],
    accuracy: float,
    seeds: list[int],
) -> Iterator[Row]:
    params = model.to_dict()["params"]
    runs = [first_passage(model, of, level, accuracy, s, sensitivities=list(params)) for s in seeds]
    chance = float(np.mean([run.probability.item() for run in runs]))
    for index, (name, true) in enumerate(zip(params, exact, strict=True)):
        found, stated = np.transpose(
            [(r.gradient[index].item(), r.gradient_error[index].item()) for r in runs]
        )
        yield {
            "system": label,
            "P": chance,
            "accuracy": accuracy,
            "wrt": name,
            "d ln P / d ln": true * params[name] / chance,
            "seeds": len(runs),
            "rms error": float(np.sqrt(np.mean((found / true - 1) ** 2))),
            "worst error": float(np.abs(found / true - 1).max()),
            "within 15%": int((np.abs(found / true - 1) <= 0.15).sum()),
            "covered": int((np.abs(found - true) <= 1.96 * stated).sum()),
        }


def cost(bench: Bench) -> Iterator[Row]:
    """Processor seconds with five parameters and with none, in turns; and a long backward pass."""
    duffing, levels = Model.bundled("duffing"), 2.1
    named = duffing.replace(hurst="H", params={"H": duffing.to_dict()["hurst"][0]})
    vanderpol = _oscillator(
        "eta*(1 - a*x^2)*v - k*x",
        10,
        {"eta": 1.0, "a": 1.0, "k": 1.0, "s": 0.8, "H": 0.7},
        hurst="H",
    )
    calls: dict[str, Any] = {
        "solve, duffing": partial(solve, named),
        "solve, duffing, neural": partial(solve, named, estimator="neural"),
        "solve, a limit cycle": partial(solve, vanderpol),
        "first passage, duffing": partial(first_passage, named, "abs(x)", levels),
        "first passage, a limit cycle": partial(first_passage, vanderpol, "abs(x)", 2.9),
    }
    for label, call in calls.items():
        names, spent = list(call.args[0].to_dict()["params"]), np.zeros((6, 2))
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            for seed, column in np.ndindex(spent.shape):
                start = process_time()
                call(seed=seed, sensitivities=names * column)
                spent[seed, column] = process_time() - start
        plain, more = spent[1:].mean(0)  # the first turn compiles
        yield {"call": label, "seconds": plain, "with five": more, "ratio": more / plain}
    for network in (False, True):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield pool.submit(_backward, network).result()


def _backward(network: bool) -> Row:
    layers = torch.nn.Sequential(torch.nn.Linear(2, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))

    def drift(t: Any, x: Any, v: Any) -> Any:
        return v, -0.5 * v - x - x**3 + 0.1 * layers(torch.stack([x, v], -1))[..., 0]

    params = {name: torch.tensor(0.7, requires_grad=True) for name in ("s", "H")}
    model = _oscillator("-0.5*v - x - x^3", 100, params, hurst="H")
    start = process_time()
    paths = simulate(model.replace(drift=drift) if network else model, 1000, path_dt=0.01)
    paths["x"].square().mean().backward()
    return {
        "call": f"{paths.summary['statistics']['path_steps']:,} steps, "
        + ("a network" if network else "text"),
        "seconds": process_time() - start,
        "peak GB": peak(),
    }
