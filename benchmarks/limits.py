"""How far each hot loop is from the processor's limit, on one thread.

The limit is the rate of fused multiply-adds on values in registers, measured in the same run. A
loop's operations are counted as it runs: one for each addition, product, comparison, shift and so
on, in each 32 bits of a vector. Loads, stores and shuffles count for nothing.
"""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from time import perf_counter
from timeit import repeat
from unittest.mock import patch

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.bench import Bench
from torchfpk.comparison.table import Row
from torchfpk.compiled import simd
from torchfpk.estimators import neural
from torchfpk.estimators.training import Examples, train
from torchfpk.model import Model
from torchfpk.paths.clock import Clock
from torchfpk.runtime import backend
from torchfpk.runtime.modes import torch_modes
from torchfpk.sampling.draws import Draws
from torchfpk.sampling.integrator import Integrator
from torchfpk.solver.boundary import Axis
from torchfpk.solver.integrators import INTEGRATORS, compiled_advance
from torchfpk.solver.schemes import Regularized
from torchfpk.solver.stencil import Stencil

_STEPS, _PATHS, _POINTS, _TRAINING_STEPS = 480, 768, 81, 100
_ROUNDS = 10**7
_CHAINS = 6, 12  # of multiply-adds: as many as fit in the registers of AVX2, and of AVX-512
_MOVES = ("load", "shufflevector", "insertelement", "bitcast", "trunc")
_CACHED = type(cache(int))

Loops = dict[str, tuple[Callable[[], object], int]]
"""By name: a piece of work, and the number of units in it."""


def limits(bench: Bench) -> Iterator[Row]:
    """Each time is the least of several, and the limit is measured again beside it."""
    (model,) = bench.models("vanderpol")
    with _one_thread(), torch_modes(), backend.using("numba"):
        operations = _operations(model)
        for name, (work, units) in _loops(model).items():
            seconds, peak = _seconds(work), max(map(_peak, _CHAINS))
            yield {
                "loop": name,
                "ns": 1e9 * seconds / units,
                "operations": operations[name] / units,
                "limit, operations per ns": peak / 1e9,
                "times the limit": seconds * peak / operations[name],
            }


def _loops(model: Model) -> Loops:
    system, like = model.problem.system, torch.empty(0, dtype=torch.float32)
    clock, noises = Clock(model.problem.snapshots[-1], _STEPS, 3), range(len(system.noises))
    draw = partial(Draws(system, clock, 0, like), range(_PATHS))
    starts, increments = draw()
    paths = starts.shape[1]
    plain = Integrator(system, clock, like, [_STEPS])
    tangent = Integrator(system, clock, like, tangents=noises)

    scheme, density = Regularized(), like.new_ones(_POINTS, _POINTS)
    method, axes = INTEGRATORS[scheme.integrator], (Axis(_POINTS),) * 2
    advance = compiled_advance(Stencil(scheme.order, True), axes, method, density)
    step = partial(advance, density.expand(6, -1, -1), density, 1e-5, _STEPS)

    generator, options = torch.Generator().manual_seed(0), neural.Options()
    rows = like.new_empty(4096, 11).normal_(generator=generator)
    examples = Examples(rows, like.new_ones(len(rows)), 2, len(rows) // 2)
    layers = [options.width] * options.depth
    fit = partial(train, examples, 250, layers, _TRAINING_STEPS, generator, lambda done: None)
    return {
        "noise, per increment": (draw, increments.numel()),
        "Heun, per path and step": (partial(plain, starts, increments), paths * _STEPS),
        "with its tangent": (partial(tangent, starts, increments), paths * _STEPS),
        f"right-hand side, {_POINTS} x {_POINTS}": (step, _STEPS * (len(method.ratios) + 1)),
        "training, per step": (fit, _TRAINING_STEPS),
    }


def _operations(model: Model) -> dict[str, int]:
    """From a second build of the kernels, which adds to a counter at each operation."""
    count = np.zeros(1, np.int64)

    class Counting(simd.Program):
        def emit(self, instruction: str, kind: str, lanes: int = 1) -> simd.Value:
            if lanes > 1 and not instruction.startswith(_MOVES):
                words = lanes * (2 if kind in ("i64", "double") or ".fma." in instruction else 1)
                counter = f"ptr inttoptr (i64 {count.ctypes.data} to ptr)"
                self.write(f"atomicrmw add {counter}, i64 {words} monotonic")
            return super().emit(instruction, kind, lanes)

    found = {}
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(patch.dict(os.environ, TORCHFPK_CACHE=folder))
        stack.enter_context(patch.object(simd, "Program", Counting))
        stack.callback(_forget_kernels)
        _forget_kernels()
        for name, (work, _) in _loops(model).items():
            count[0] = 0
            with FlopCounterMode(display=False) as products:
                work()
            found[name] = int(count[0]) + products.get_total_flops()
    return found


def _forget_kernels() -> None:
    """Empty every cache of the package: a counting kernel that stayed in one would be timed."""
    for name, module in list(sys.modules.items()):
        if name.startswith("torchfpk."):
            for value in vars(module).values():
                if isinstance(value, _CACHED):
                    value.cache_clear()


def _peak(chains: int) -> float:
    """Operations per second."""
    program = simd.Program()
    data = program.array("data", "float", simd.LANES)
    factor, sums = data[0], [simd.Register(data[k * simd.LANES]) for k in range(chains)]
    for _ in program.range(0, _ROUNDS):
        for total in sums:
            total.set(factor.fma(factor, total.get()))
    for k, total in enumerate(sums):
        data[k * simd.LANES] = total.get()
    run = partial(program.compile(), data=np.zeros(chains * simd.LANES, np.float32))
    return 2 * simd.LANES * chains * _ROUNDS / _seconds(run)


def _seconds(work: Callable[[], object]) -> float:
    start, times = perf_counter(), repeat(work, number=1, repeat=2)
    while perf_counter() - start < 0.5:
        times += repeat(work, number=1, repeat=1)
    return min(times)


@contextmanager
def _one_thread() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
