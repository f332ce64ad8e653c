"""Beside other packages, from the `bench` extra: fbm, diffrax, py-pde and fplanck.

The equation is Duffing's under white noise, the one case that all three solvers can take. It is run
until it is stationary, and judged by its L1 distance to the closed form. Each solver goes up a
ladder of grids, and is timed on the first that meets the tolerance, in turns with the others.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from time import perf_counter
from typing import Any, TypeVar
from unittest.mock import patch

import numpy as np
import torch

from benchmarks.bench import Bench
from benchmarks.closed_forms import stationary
from torchfpk.api.solving import run
from torchfpk.comparison.table import Row
from torchfpk.errors import InputError
from torchfpk.model import Model
from torchfpk.noise.fractional import Fractional
from torchfpk.paths.clock import Clock
from torchfpk.runtime.device import DTYPES, resolve_device
from torchfpk.sampling.draws import quickest

_END, _HALF, _VARIANCE, _DIFFUSION = 16.0, 2.5, 0.05, 0.18
_LADDER = (31, 35, 41, 51, 61, 81, 121, 151, 241, 321)
_TOLERANCES = (1e-2, 1e-3, 1e-4)
_SPREAD = 0.11  # fplanck's best diffusion along x, over the spacing to the power 2/3
_PATHS, _STEPS, _CHUNKS = 2**19, 400, (2**12, 2**14, 2**16)  # of Monte Carlo
_PATIENCE = 10.0  # seconds, after which no finer grid is tried

_T = TypeVar("_T")
Solve = Callable[[], tuple[np.ndarray, np.ndarray]]
"""Gives the nodes along either axis, and the density."""


def peers(bench: Bench) -> Iterator[Row]:
    if not all(find_spec(name) for name in ("fbm", "diffrax", "pde", "fplanck")):
        raise InputError('study=peers needs the bench extra: pip install ".[bench]" in a checkout.')
    yield from _noise(bench)
    model = Model.bundled("duffing").replace(hurst=0.5, snapshots=[_END])
    yield from _monte_carlo(bench, model)
    yield from _solvers(bench, model)


def _solvers(bench: Bench, model: Model) -> Iterator[Row]:
    exact, case = stationary("duffing", model.to_dict()["params"]), bench.case(model)

    def ours(points: int) -> tuple[np.ndarray, np.ndarray]:
        solution = case.solve(points, audit=False)
        return solution.axes[0], solution.evolution.pdf[-1]

    solvers: dict[str, Callable[[int], Solve]] = {
        "torchfpk": lambda points: partial(ours, points),
        "py-pde": _py_pde,
        "fplanck": lambda points: partial(_fplanck, points),
    }
    reached: dict[float, list[tuple[Row, Solve]]] = {tolerance: [] for tolerance in _TOLERANCES}
    for name, prepare in solvers.items():
        left = list(_TOLERANCES)
        for points in _LADDER:
            (nodes, pdf), seconds = _timed(solve := prepare(points))
            error = float(np.abs(pdf - exact(nodes, nodes)).sum() * (nodes[1] - nodes[0]) ** 2)
            row: Row = {"package": name, "points": points, "L1": error}
            while left and error <= left[0]:
                reached[left.pop(0)].append((row, solve))
            if not left or seconds > _PATIENCE:
                break
        if left:
            yield row | {"seconds": seconds, "task": f"L1 <= {left[0]:g}: not reached"}
    for tolerance, entries in reached.items():
        medians = _in_turns([solve for _, solve in entries])
        for (row, _), seconds in zip(entries, medians, strict=True):
            yield row | {"seconds": seconds, "task": f"L1 <= {tolerance:g}"}


def _noise(bench: Bench) -> Iterator[Row]:
    from fbm import FBM

    steps, hurst = 1000, 0.7
    device, dtype = resolve_device(bench.settings.device), DTYPES[bench.settings.dtype]
    out = torch.empty(steps, 256, dtype=dtype, device=device)
    noise = quickest(Fractional(hurst), Clock(steps, steps), out)
    theirs = FBM(steps, hurst, steps, method="daviesharte")
    for name, draw, paths in (
        ("torchfpk", partial(noise.draw, out, 0, 0, 0), 256),
        ("fbm", theirs.fgn, 1),
    ):
        draw()  # both compute their spectrum once
        start = perf_counter()
        for _ in range(200):
            draw()
        torch.get_device_module(device).synchronize(device)
        rate = 200 * paths * steps / (perf_counter() - start)
        yield {"package": name, "task": "noise", "increments per second": rate}


def _monte_carlo(bench: Bench, model: Model) -> Iterator[Row]:
    """Heun's steps of one size on both sides, with the noise drawn. Compilation is not timed.

    torchfpk also bins the paths and takes their moments. The deviations show that they agree.
    """
    options = {"name": "montecarlo", "samples": _PATHS, "dt": _END / _STEPS}
    reference = replace(bench.settings.reference, **options)  # type: ignore[arg-type]
    settings = replace(bench.settings, reference=reference, audit=False)
    results = [run(model, settings)[0] for _ in range(4)][1:]
    seconds = np.median([result.summary["seconds"]["reference"] for result in results])
    found = {"torchfpk": (results[0].dataset["reference_std"].values[-1].ravel()[0], seconds)}
    found["diffrax"] = min(_diffrax(bench.settings.dtype), key=lambda timed: timed[1])
    for name, (deviation, seconds) in found.items():
        yield {
            "package": name,
            "task": f"Monte Carlo, {_PATHS:,} paths",
            "seconds": float(seconds),
            "ns per path and step": float(1e9 * seconds / (_PATHS * _STEPS)),
            "std of x": float(deviation),
        }


def _diffrax(dtype: str) -> Iterator[tuple[float, float]]:
    """The final deviation of x and the seconds, for each size of chunk.

    A chunk is one equation with an array per state, which is quicker than vmap over single paths.
    UnsafeBrownianPath is its quickest noise, and is right for fixed steps.
    """
    import diffrax
    import jax
    import lineax

    jax.config.update("jax_enable_x64", dtype == "float64")

    def drift(t: Any, y: Any, arguments: Any) -> Any:
        x, v = y
        return v, x - x**3 - v

    def final_x(size: int, key: Any) -> Any:
        start, noise = jax.random.split(key)
        shape = jax.ShapeDtypeStruct((size,), dtype)
        sigma = lineax.FunctionLinearOperator(
            lambda dw: (jax.numpy.zeros_like(dw), math.sqrt(2 * _DIFFUSION) * dw), shape
        )
        forcing = diffrax.ControlTerm(lambda *_: sigma, diffrax.UnsafeBrownianPath(shape, noise))
        solution = diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(drift), forcing),
            diffrax.Heun(),
            t0=0,
            t1=_END,
            dt0=_END / _STEPS,
            y0=tuple(math.sqrt(_VARIANCE) * jax.random.normal(start, (2, size), dtype)),
            adjoint=diffrax.ForwardMode(),
        )
        return solution.ys[0]

    def deviation(chunk: Callable[[Any], Any], keys: Any) -> float:
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            return float(np.std(list(pool.map(lambda key: np.asarray(chunk(key)), keys))))

    for size in _CHUNKS:
        chunk = jax.jit(partial(final_x, size))
        keys = list(jax.random.split(jax.random.key(0), _PATHS // size))
        work = partial(deviation, chunk, keys)
        yield work(), _in_turns([work])[0]


def _timed(work: Callable[[], _T]) -> tuple[_T, float]:
    start = perf_counter()
    return work(), perf_counter() - start


def _in_turns(works: Sequence[Callable[[], object]]) -> list[float]:
    """The median seconds of each. A drift in the machine's speed meets them all."""
    start, turns = perf_counter(), list[list[float]]()
    while len(turns) < 3 or perf_counter() - start < _PATIENCE / 2:
        turns.append([_timed(work)[1] for work in works])
    return [float(np.median(times)) for times in zip(*turns, strict=True)]


def _start(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.exp(-(x**2 + v**2) / (2 * _VARIANCE)) / (2 * math.pi * _VARIANCE)


def _py_pde(points: int) -> Solve:
    """Compiled Euler steps, which on fine grids beat its Runge-Kutta. Compilation is not timed."""
    import pde

    grid = pde.CartesianGrid([(-_HALF, _HALF)] * 2, points)
    rate = f"-d_dx(y*p) - d_dy((x - x**3 - y)*p) + {_DIFFUSION}*d2_dy2(p)"
    equation = pde.PDE({"p": rate}, bc={"value": 0})
    field = pde.ScalarField(grid, _start(*np.moveaxis(grid.cell_coords, -1, 0)))
    # Euler's steps amplify every wave that the drift carries: at 0.004 they overflow.
    dt = min(0.9 * (2 * _HALF / points) ** 2 / (2 * _DIFFUSION), 0.002)
    stepper = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(field, dt)

    def advance(end: float) -> np.ndarray:
        stepper(state := field.copy(), 0, end)
        return state.data

    advance(dt)
    return lambda: (grid.axes_coords[0], advance(_END))


def _fplanck(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Its scheme needs diffusion along both axes, so x gets a little.

    A diffusion D errs like D, and the scheme's drift like (spacing / D)^2. The two are balanced.
    """
    import fplanck

    step = 2 * _HALF / points
    with patch.object(np, "product", np.prod, create=True):  # NumPy 2 has dropped that name
        solver = fplanck.fokker_planck(
            temperature=np.array([_SPREAD * step ** (2 / 3), _DIFFUSION]) / fplanck.k,
            drag=1.0,
            extent=[2 * _HALF] * 2,
            resolution=step,
            force=lambda x, v: np.array([v, x - x**3 - v]),
        )
    masses = solver.propagate(_start, _END)
    return solver.axes[0], masses / step**2
