"""`fit` against known answers: its intervals, its likelihood, its forecast, and its cost."""

import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import cholesky, solve_triangular

from benchmarks.bench import Bench
from torchfpk import AccuracyWarning, Fit, InputError, Model, fit, simulate, solve
from torchfpk.comparison.table import Row

_POINTS, _RECORDS = 5000, 100


@dataclass(frozen=True)
class Experiment:
    """A true model, whose parameter `eps` is the error of the sensor of its first state."""

    model: Model
    interval: float

    @property
    def truth(self) -> dict[str, float]:
        return self.model.to_dict()["params"]

    def records(self, count: int, seed: int, points: int = _POINTS) -> list[dict[str, Any]]:
        times, name = self.interval * np.arange(1, points + 1), self.model.problem.system.names[0]
        paths = simulate(
            self.model, count, times, seed, path_dt=self.interval / 20, dtype="float64"
        )
        errors = self.truth["eps"] * np.random.default_rng(seed).standard_normal((count, points))
        return [{name: (times, values)} for values in paths[name].numpy().T + errors]

    def fitted(self, data: Any, seed: int, audit: bool = True) -> Fit:
        """Each parameter starts 2 to 3 times too large or too small."""
        rng, start = np.random.default_rng(seed), {}
        for name, value in self.truth.items():
            start[name] = value * rng.uniform(2, 3) ** rng.choice([-1, 1])
            if name == "H" and start[name] >= 1:
                start[name] = value**2 / start[name]
        model = Model.from_dict(self.model.to_dict() | {"params": start})
        return _fit(
            model, data, list(start), {model.problem.system.names[0]: "eps"}, audit=audit, seed=seed
        )


EXPERIMENTS = [
    Experiment(
        Model(
            name="double_well",
            state=["x", "v"],
            drift=["v", "-c*v - k*x - b*x^3"],
            sigma=[[0], ["sigma"]],
            hurst="H",
            params={"c": 0.4, "k": -1, "b": 1, "sigma": 0.5, "H": 0.75, "eps": 0.05},
            initial={"mean": [1, 0], "cov": 0.1},
            snapshots=1,
        ),
        0.1,
    ),
    Experiment(
        Model(
            name="rough_van_der_pol",
            state=["x", "v"],
            drift=["v", "mu*(1 - x^2)*v - k*x"],
            sigma=[[0], ["sigma"]],
            hurst="H",
            params={"mu": 0.8, "k": 2, "sigma": 0.7, "H": 0.35, "eps": 0.08},
            initial={"mean": [2, 0], "cov": 0.1},
            snapshots=1,
        ),
        0.15,
    ),
    Experiment(
        Model(
            name="predator_and_prey",
            state=["prey", "predator"],
            drift=["prey*(r*(1 - prey/3) - predator)", "predator*(b*prey - d)"],
            sigma=[["sigma*prey"], [0]],
            noise={"kind": "ou", "tau": "tau", "std": 1},
            params={"r": 1.2, "b": 0.8, "d": 0.7, "sigma": 0.25, "tau": 0.6, "eps": 0.03},
            initial={"mean": [1, 0.8], "cov": 0.01},
            snapshots=1,
        ),
        0.2,
    ),
    Experiment(
        Model(
            name="spiking_neuron",
            state=["u", "w"],
            drift=["u - u^3/3 - w + 0.5", "rate*(u + a - g*w)"],
            sigma=[["sigma"], [0]],
            hurst="H",
            params={"rate": 0.12, "a": 0.7, "g": 0.8, "sigma": 0.25, "H": 0.65, "eps": 0.05},
            initial={"mean": [-1, 0], "cov": 0.05},
            snapshots=1,
        ),
        0.2,
    ),
]
_MOTION = Model(
    name="fractional Brownian motion",
    state=["x"],
    drift=["mu"],
    sigma=[["sigma"]],
    hurst="H",
    params={"mu": 0, "sigma": 1, "H": 0.5},
    initial={"mean": 0},
    snapshots=1,
)


def _fit(*arguments: Any, **keywords: Any) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        return fit(*arguments, **keywords)


def coverage(bench: Bench) -> Iterator[Row]:
    """How often each 95% interval holds the truth, and the bias over the scatter.

    The audit changes neither, so it is left out.
    """
    seed = bench.settings.seed
    for experiment in EXPERIMENTS:
        yield from _coverage(experiment, seed)


def _coverage(experiment: Experiment, seed: int) -> Iterator[Row]:
    records = experiment.records(_RECORDS, seed)
    fits = [
        experiment.fitted(data, seed * _RECORDS + k, False).summary
        for k, data in enumerate(records)
    ]
    for name, true in experiment.truth.items():
        values, errors, lower, upper = (
            np.array([own[key][name] for own in fits], float)
            for key in ("params", "standard_errors", "lower", "upper")
        )
        yield {
            "model": experiment.model.name,
            "parameter": name,
            "true": true,
            "mean": values.mean(),
            "scatter": values.std(ddof=1),
            "stated error": np.median(errors),
            "bias / scatter": (values.mean() - true) / values.std(ddof=1),
            "held": int(((lower <= true) & (true <= upper)).sum()),
            "fits that warned": sum(bool(own["warnings"]) for own in fits),
        }


def _root(times: np.ndarray, hurst: float) -> np.ndarray:
    """Cholesky's factor of the covariance of the motion's increments."""
    edges = np.r_[0, times].astype(np.longdouble)
    covariance = -np.diff(np.diff(np.abs(edges[:, None] - edges) ** (2 * hurst)), axis=0) / 2
    return cholesky(covariance.astype(float), lower=True)


def exact(bench: Bench) -> Iterator[Row]:
    """Fractional Brownian motion at 3000 exact points, against dense Gaussian algebra.

    Each figure is the worst over the seeds. The forecast is 1, 10 and 100 intervals ahead.
    """
    ahead, count = np.array([1.0, 10, 100]), 3000
    for hurst in (0.1, 0.25, 0.75, 0.9):
        for spacing in ("even", "random"):
            rng = np.random.default_rng(bench.settings.seed)
            times = np.cumsum(np.ones(count) if spacing == "even" else rng.exponential(size=count))
            root, found = _root(np.r_[times, times[-1] + ahead], hurst), []
            past, future = root[:count, :count], root[count:].cumsum(0)
            for seed in bench.seeds:
                steps = past @ np.random.default_rng(seed + 1).standard_normal(count)
                data, normals = (
                    {"x": (times, steps.cumsum())},
                    solve_triangular(past, steps, lower=True),
                )
                right = (
                    -(normals @ normals + count * np.log(2 * np.pi)) / 2
                    - np.log(np.diag(past)).sum()
                )
                mean = steps.sum() + future[:, :count] @ normals
                spread = np.linalg.norm(future[:, count:], axis=1)
                given = _fit(_MOTION.replace(params={"H": hurst}), data, [], audit=False)
                moments = given.forecast(ahead.tolist(), seed=seed).moments("x")
                moments = moments.sel({next(iter(moments.dims)): ahead}, method="nearest")
                free = _fit(_MOTION.replace(params={"sigma": 3}), data, ["sigma", "H"], audit=False)
                found.append(
                    (
                        given.log_likelihood - right,
                        free.params["H"] - hurst,
                        np.abs((moments["mean"].values - mean) / spread).max(),
                        np.abs(moments["std"].values / spread - 1).max(),
                    )
                )
            names = ("log-likelihood", "fitted H", "forecast's mean / sd", "forecast's sd / sd")
            worst = dict(zip(names, np.abs(found).max(0).tolist(), strict=True))
            yield {"H": hurst, "times": spacing, **{f"error of {n}": e for n, e in worst.items()}}


def published(bench: Bench) -> Iterator[Row]:
    """Two public records, which the project does not ship. docs/fitting.md says where they are."""
    nile, grip = bench.cache / "nile_minima.csv", bench.cache / "grip_calcium.csv"
    if not (nile.exists() and grip.exists()):
        raise InputError(f"Put {nile.name} and {grip.name} in {bench.cache}, or set cache=FOLDER.")
    levels = pd.read_csv(nile).iloc[:, 1].to_numpy()
    summed = {"x": (np.arange(1, len(levels) + 1), levels.cumsum())}
    river = _fit(_MOTION.replace(params={"mu": 500, "sigma": 30}), summed, ["mu", "sigma", "H"])
    values = {"eta": 57.7, "a": -130.0, "c": 115.3, "gamma": 8323.0}
    climate = Model(
        state=["x", "v"],
        drift=["v", "-eta*v + a*x^3 + c*x"],
        sigma=[[0], ["sqrt(gamma)"]],
        noise="white",  # type: ignore[arg-type]
        params={name: value / 2.5 for name, value in values.items()},
        initial={"mean": [0, 0], "cov": [1, 100]},
        snapshots=1,
    )
    ice = _fit(climate, {"x": grip}, list(values))
    for record, fitted, known in (("Nile", river, {"H": 0.837}), ("GRIP", ice, values)):
        for name, value in known.items():
            limits = {"lower": fitted.lower[name], "upper": fitted.upper[name]}
            yield {
                "record": record,
                "parameter": name,
                "published": value,
                "fitted": fitted.params[name],
                **limits,
            }


def speed(bench: Bench) -> Iterator[Row]:
    """Processor seconds of a whole fit of six parameters, over those of a default neural solve."""
    experiment, (model,) = EXPERIMENTS[0], bench.models("duffing")
    seconds = []
    records = experiment.records(1 + len(bench.seeds), bench.settings.seed)
    for seed, data in zip([bench.seeds[0], *bench.seeds], records, strict=True):
        start = process_time()
        solve(model, estimator="neural", seed=seed)
        middle = process_time()
        experiment.fitted(data, seed)
        seconds.append((middle - start, process_time() - middle))
    for label, (solving, fitting) in (("first", seconds[0]), ("median", np.median(seconds[1:], 0))):
        yield {"run": label, "neural solve": solving, "fit": fitting, "ratio": fitting / solving}


def scaling(bench: Bench) -> Iterator[Row]:
    """Processor seconds and the peak memory of a whole fit, each in a new process."""
    experiment, seed = EXPERIMENTS[0], bench.settings.seed
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # a child inherits this one's peak
        rng = np.random.default_rng(seed)
        times, values = pool.submit(_long_record, experiment, 100 * _POINTS, rng).result()
    for points in (_POINTS, 10 * _POINTS, 100 * _POINTS):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds, grown = pool.submit(_cost, times[:points], values[:points], seed).result()
        per_point = {"ms per point": 1e3 * seconds / points, "kB per point": 1e3 * grown / points}
        yield {"points": points, "seconds": seconds, "MB added to the peak": grown, **per_point}


def _long_record(well: Experiment, points: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """Of the double well, with more steps than `simulate` takes, by the leapfrog method."""
    (c, k, b, sigma, _, eps), parts = well.truth.values(), 8
    steps, dt = points * parts, well.interval / parts
    lags = well.model.problem.system.noises[0].covariance(steps, dt)
    levels = np.fft.rfft(np.r_[lags, lags[-2:0:-1]]).real
    kicks = np.fft.irfft(np.sqrt(levels) * np.fft.rfft(rng.standard_normal(2 * steps)))[:steps]
    x, v, path = 1.0, 0.0, []
    for kick in (sigma * kicks).tolist():
        x += v * dt / 2
        v = (v * (1 - c * dt / 2) - (k * x + b * x**3) * dt + kick) / (1 + c * dt / 2)
        x += v * dt / 2
        path.append(x)
    values = np.array(path[parts - 1 :: parts]) + eps * rng.standard_normal(points)
    return well.interval * np.arange(1, points + 1), values


def _cost(times: np.ndarray, values: np.ndarray, seed: int) -> tuple[float, float]:
    """Beyond a short fit, which loads the libraries."""
    import resource  # not on Windows

    experiment = EXPERIMENTS[0]
    experiment.fitted({"x": (times[:500], values[:500])}, seed)
    start, before = process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    experiment.fitted({"x": (times, values)}, seed)
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return process_time() - start, grown / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
