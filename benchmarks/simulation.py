"""`simulate` beside torchsde at equal weak error, and its memory beside what it returns."""

import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import torch
from scipy.integrate import quad
from torch import Tensor

from benchmarks.bench import Bench
from torchfpk import Model, simulate
from torchfpk.comparison.table import Row
from torchfpk.errors import InputError

_DAMPING, _SIGMA, _END = 0.7, 0.9, 20.0  # by which time the start is forgotten
_TIMES = np.linspace(0, _END, 11)
_SETTLED = slice(6, None)  # from t = 12 on
_STEPS = (50, 60, 70, 80, 100, 120, 140, 170, 200, 240, 280, 400, 800)
_METHODS = {
    "euler": "ito",
    "srk": "ito",
    "heun": "stratonovich",
    "midpoint": "stratonovich",
    "reversible_heun": "stratonovich",
}
_ERROR, _ERROR_PATHS = 0.01, 400_000  # on the stationary variances
_TIMED_PATHS = (1000, 100_000, 1_000_000)
_DUFFING = Model(
    state=["x", "v"],
    drift=["v", f"-{_DAMPING}*v - x - x^3"],
    sigma=[[0], [_SIGMA]],
    hurst=0.5,
    initial={"mean": [0, 0]},
    snapshots=[_END],
)

_Sampler = Callable[[int], Tensor]
"""So many paths at `_TIMES`, (times, samples, states)."""


class _Duffing(torch.nn.Module):
    noise_type = "additive"

    def __init__(self, sde_type: str) -> None:
        super().__init__()
        self.sde_type, self._sigma = sde_type, torch.tensor([[0.0], [_SIGMA]])

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        x, v = y.unbind(1)
        return torch.stack([v, -_DAMPING * v - x - x * x * x], dim=1)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self._sigma.expand(len(y), 2, 1)

    def g_prod(self, t: Tensor, y: Tensor, kick: Tensor) -> Tensor:
        return kick * self._sigma.T


def simulation(bench: Bench) -> Iterator[Row]:
    """Each method at the longest step at which its weak error is within `_ERROR`.

    That error is the larger relative error of the stationary variances, which have closed forms.
    The ratio is to the first row. The second row leaves the step to `simulate`, which measures it.
    """
    if not find_spec("torchsde"):
        raise InputError('study=simulation needs the bench extra: pip install ".[bench]".')
    call = partial(simulate, _DUFFING, times=_TIMES, device="cpu", backend=bench.settings.backend)
    own_steps = call(1).summary["statistics"]["path_steps"]
    methods: dict[str, tuple[Callable[[int, int], Tensor], tuple[int, ...]]] = {
        "simulate": (lambda steps, n: call(n, path_dt=_END / steps).states, _STEPS),
        "simulate, by default": (lambda steps, n: call(n).states, (own_steps,)),
        **{f"torchsde {name}": (partial(_torchsde, name), _STEPS) for name in _METHODS},
    }
    first: dict[int, float] = {}
    for name, (method, ladder) in methods.items():
        for steps in ladder:
            sampler = partial(method, steps)
            # A few paths are enough to rule most steps out.
            if (error := _weak_error(sampler, _ERROR_PATHS // 20)) < 2 * _ERROR:
                error = _weak_error(sampler, _ERROR_PATHS)
            if error <= _ERROR:
                break
        row: Row = {"method": name, "steps": steps, "weak error": error}
        if error <= _ERROR:
            seconds = {paths: _seconds(sampler, paths) for paths in _TIMED_PATHS}
            first = first or seconds
            row |= {f"seconds, {paths:,}": spent for paths, spent in seconds.items()}
            row |= {f"ratio, {paths:,}": spent / first[paths] for paths, spent in seconds.items()}
        yield row


def _torchsde(method: str, steps: int, samples: int) -> Tensor:
    """Its Brownian motion is told the step, which is its quickest setting for fixed steps."""
    import torchsde

    area, dt = "space-time" if method == "srk" else "none", _END / steps
    times = torch.tensor(_TIMES)
    noise = torchsde.BrownianInterval(
        0.0, _END, (samples, 1), torch.float32, entropy=0, dt=dt, levy_area_approximation=area
    )
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        start = torch.zeros(samples, 2)
        return torchsde.sdeint(_Duffing(_METHODS[method]), start, times, noise, method, dt)


def _weak_error(sampler: _Sampler, samples: int) -> float:
    heat = _SIGMA**2 / (2 * _DAMPING)

    def moment(power: int) -> float:
        return quad(lambda x: x**power * np.exp(-(x**2 / 2 + x**4 / 4) / heat), 0, np.inf)[0]

    found = sampler(samples)[_SETTLED].double().square().mean((0, 1)).numpy()
    errors = np.abs(found / [moment(2) / moment(0), heat] - 1)
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())


def _seconds(sampler: _Sampler, samples: int) -> float:
    """Of the processor, over all threads: the best of five, or of what ten seconds allow."""
    spent: list[float] = []
    while len(spent) < 5 and sum(spent) < 10:
        start = process_time()
        sampler(samples)
        spent.append(process_time() - start)
    return min(spent)


def simulation_memory(bench: Bench) -> Iterator[Row]:
    """The peak of a new process on a CPU, beyond its peak after the same call for a few paths."""
    scattered = np.sort(np.random.default_rng(0).uniform(0, 10, 300))
    runs: dict[str, dict[str, Any]] = {
        "default times": {"samples": 100_000},
        "default times, more paths": {"samples": 500_000},
        "tangents": {"samples": 200_000, "tangents": True},
        "300 scattered times, tangents": {"samples": 200_000, "times": scattered, "tangents": True},
        "one time": {"samples": 5_000_000, "times": 10},
    }
    for model in bench.models("duffing"):
        for label, arguments in runs.items():
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                measured = pool.submit(_measure, model, arguments)
                yield {"model": model.name, "run": label, **measured.result()}


def peak() -> float:
    """The most memory that this process has held, in GB."""
    import resource  # not on Windows

    if (status := Path("/proc/self/status")).exists():  # getrusage counts a parent's memory too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _measure(model: Model, arguments: dict[str, Any]) -> Row:
    few: dict[str, Any] = {**arguments, "samples": 32}
    simulate(model, **few, device="cpu")
    before, paths = peak(), simulate(model, **arguments, device="cpu")
    tensors = (paths.states, paths.noise, paths.tangents, paths.lost)
    returned = sum(each.nbytes for each in tensors if each is not None) / 1e9
    return {
        "paths": arguments["samples"],
        "seconds": paths.summary["seconds"]["total"],
        "GB returned": returned,
        "GB before": before,
        "GB more": peak() - before,
        "over returned": (peak() - before) / returned,
    }
