"""The steps of paths/overlap.py as machine code."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import simd
from torchfpk.compiled.lowering import Lowering, Point
from torchfpk.compiled.simd import LANES
from torchfpk.paths.overlap import End, advance
from torchfpk.problem import System
from torchfpk.runtime import threads

MOST_STATES = 8  # the code grows as their cube


def follow(
    system: System, dt: float, stride: int, tables: Sequence[Tensor], first: Tensor, *given: Tensor
) -> Tensor:
    """Z and the rows of M at each record, (records, 1 + n, n, paths), from the same at step 0.

    `tables` are the flows, `End.linear` and the weights at each step. `given` are the increments
    (noises, steps, paths), and the states and each tangent (1 + noises, steps + 1, n, paths).
    """
    paths, steps = first.shape[-1], len(tables[0])
    increments, values = (simd.whole_vectors(tensor).contiguous() for tensor in given)
    kernel, lowering = _kernel(system, values.dtype)
    out = simd.empty(first, steps // stride + 1, *first.shape[:2], values.shape[-1])
    out[0] = simd.whole_vectors(first)
    arguments = {
        **{
            name: t.contiguous()
            for name, t in zip(("flows", "ends", "weights"), tables, strict=True)
        },
        "numbers": np.array(lowering.numbers, float),
        "dt": np.array([dt]),
        "table": np.ascontiguousarray(lowering.table(np.arange(steps + 1) * dt)),
        "paths": values.shape[-1],
    }

    def run(part: range) -> None:
        sizes = {"steps": steps, "stride": stride, "start": part.start, "stop": part.stop}
        kernel(increments=increments, values=values, out=out, **sizes, **arguments)

    threads.spread(run, values.shape[-1] // LANES, 16)
    return out[..., :paths]


@lru_cache(maxsize=8)
def _kernel(system: System, dtype: torch.dtype) -> tuple[Callable[..., None], Lowering]:
    program, size, noises = simd.Program(), len(system.names), len(system.noises)
    increments, values = (
        program.array(n, simd.KINDS[dtype], LANES) for n in ("increments", "values")
    )
    numbers, table, flows, ends, weights = (
        program.array(name, "double") for name in ("numbers", "table", "flows", "ends", "weights")
    )
    out, lowering = program.array("out", "double", LANES), Lowering(system, numbers)
    paths, steps, stride, start, stop = map(
        program.integer, ("paths", "steps", "stride", "start", "stop")
    )

    def read(source: simd.Pointer, first: Any, *shape: int, apart: Any = 1) -> np.ndarray:
        items = [source[first + apart * k].cast("fpext", "double") for k in range(np.prod(shape))]
        return np.array(items, object).reshape(shape)

    def end(step: simd.Value, column: simd.Value) -> End:
        state, *tangents = (
            list(
                read(
                    values, ((steps + 1) * group + step) * size * paths + column, size, apart=paths
                )
            )
            for group in range(1 + noises)
        )
        point = Point(lowering, state, table + step * lowering.forces)
        columns = [list(map(point.entry, trees)) for trees in lowering.columns[1:]]
        return End(
            point.slopes(),
            columns,
            tangents,
            read(ends, step * (2 * size * noises), 2, size, noises),
        )

    rows = (1 + size) * size
    for column in program.range(start * LANES, stop * LANES, LANES):
        known = [simd.Register(value) for value in read(out, column, rows, apart=paths)]
        record = simd.Register(column)
        for first in program.range(0, steps, stride):
            for step in program.range(first, first + stride):
                linear, *overlap = np.array([v.get() for v in known], object).reshape(-1, size, 1)
                linear, overlap = advance(
                    linear,
                    overlap,
                    end(step, column),
                    end(step + 1, column),
                    read(flows, step * size**2, size, size),
                    program.array("dt", "double")[0],
                    read(increments, step * paths + column, noises, 1, apart=steps * paths),
                    read(weights, step * noises, noises),
                )
                for variable, value in zip(known, np.ravel([linear, *overlap]), strict=True):
                    variable.set(value)
            record.set(record.get() + paths * rows)
            for k, variable in enumerate(known):
                out[record.get() + paths * k] = variable.get()
    return program.compile(), lowering
