"""A noise's increments by its `Recursion`, as vector code."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import simd
from torchfpk.compiled.normals import ROWS, NormalWriter
from torchfpk.compiled.simd import LANES
from torchfpk.noise.recursion import Recursion, advance
from torchfpk.runtime import threads


class CompiledRecursion:
    """Draws as `TorchIncrements` does, for whole vectors of paths. It takes no given normals."""

    def __init__(self, recursion: Recursion, dtype: torch.dtype) -> None:
        self._steps, real = len(recursion.gains), np.dtype(f"f{dtype.itemsize}")
        self._kernel = _kernel(len(recursion.decay), dtype).bind(
            decay=recursion.decay.astype(real),
            gains=recursion.gains.astype(real),
            steps=self._steps,
        )

    def draw(self, out: Tensor, seed: int, source: int, first: int) -> None:
        def fill(part: range) -> None:
            self._kernel(
                out=out,
                stride=out.stride(0),
                scratch=out.new_empty(self._steps + ROWS, LANES),
                start=part.start,
                stop=part.stop,
                seed=seed,
                source=source,
                first=first,
            )

        threads.spread(fill, out.shape[1] // LANES, 1 + 2**14 // self._steps)


@cache
def _kernel(count: int, dtype: torch.dtype) -> simd.CompiledFunction:
    program, kind = simd.Program(), simd.KINDS[dtype]
    writer = NormalWriter(program)
    out, normals = (program.array(name, kind, LANES) for name in ("out", "scratch"))
    decay, gains = (program.array(name, kind) for name in ("decay", "gains"))
    steps, stride, start, stop = map(program.integer, ("steps", "stride", "start", "stop"))
    for column in program.range(start * LANES, stop * LANES, LANES):
        writer.write(normals, LANES, 0, steps, column)
        modes = [simd.Register(program.value(0, kind, LANES)) for _ in range(count)]
        for step in program.range(0, steps):
            before, own = [mode.get() for mode in modes], gains + step * (1 + count)
            out[step * stride + column], after = advance(before, normals[step * LANES], decay, own)
            out.prefetch(step * stride + column + LANES)
            for mode, value in zip(modes, after, strict=True):
                mode.set(value)
    return program.compile()
