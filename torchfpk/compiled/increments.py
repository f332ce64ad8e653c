"""A noise's increments as vector code. The normals never leave the cache."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import fourier, simd
from torchfpk.compiled.normals import ROWS, NormalWriter
from torchfpk.compiled.simd import LANES
from torchfpk.noise.embedding import Embedding
from torchfpk.noise.recursion import Recursion, advance
from torchfpk.runtime import threads

_DENSE = 8  # of the dense part, which are summed at once


class CompiledIncrements:
    """Draws as `TorchIncrements` does, for whole vectors of paths."""

    def __init__(self, linear_map: Embedding | Recursion, like: Tensor) -> None:
        if isinstance(linear_map, Embedding):
            self._kernel, self._scratch = _bind_embedding(linear_map, like.dtype)
            return
        decay, gains = (like.new_tensor(each) for each in (linear_map.decay, linear_map.gains))
        self._scratch, kernel = len(gains) + ROWS, _recursion(len(decay), like.dtype)
        self._kernel = kernel.bind(decay=decay, gains=gains, steps=len(gains))

    def draw(
        self, out: Tensor, seed: int, source: int, first: int, leading: Tensor | None = None
    ) -> None:
        leading = out[:0] if leading is None else leading

        def fill(part: range) -> None:
            self._kernel(
                out=out,
                stride=out.stride(0),
                leading=leading,
                leading_rows=len(leading),
                leading_stride=leading.stride(0),
                scratch=out.new_empty(self._scratch, LANES),
                start=part.start,
                stop=part.stop,
                seed=seed,
                source=source,
                first=first,
            )

        threads.spread(fill, out.shape[1] // LANES, 1 + 2**14 // len(out))


def _bind_embedding(embedding: Embedding, dtype: torch.dtype) -> tuple[simd.CompiledFunction, int]:
    """The kernel, and the rows of scratch that it needs."""
    steps = embedding.steps
    real, rank = np.dtype(f"f{dtype.itemsize}"), len(embedding.factor)
    padded = -(-steps // _DENSE) * _DENSE
    factor = np.zeros((rank, padded), real)
    if rank:
        factor[:, :steps] = embedding.factor
    circle, order = fourier.plan(embedding.length, embedding.weights, real)
    # The dense part works on whole groups of rows, so steps beyond the last get a spare one.
    spare = max(embedding.length + 2, steps) + ROWS
    rows = np.full(padded, spare)
    rows[:steps] = order[:steps] if len(order) else range(steps)
    kernel = _synthesis(dtype).bind(
        **circle,
        rows=(rank + rows).astype(np.int64) * LANES,
        factor=np.ascontiguousarray(factor.reshape(rank, padded // _DENSE, _DENSE).swapaxes(0, 1)),
        gain=np.array([embedding.white or 1], real),
        rank=rank,
        width=embedding.width,
        steps=steps,
    )
    return kernel, rank + spare + 1


@cache
def _synthesis(dtype: torch.dtype) -> simd.CompiledFunction:
    program, kind = simd.Program(), simd.KINDS[dtype]
    writer, transform = NormalWriter(program), fourier.Transform(program, kind)
    out, leading, normals = (program.array(n, kind, LANES) for n in ("out", "leading", "scratch"))
    factor, gain = program.array("factor", kind), program.array("gain", kind)[0]
    rank, width, steps, stride = map(program.integer, ("rank", "width", "steps", "stride"))
    given, given_stride = map(program.integer, ("leading_rows", "leading_stride"))
    places = program.array("rows", "i64")
    start, stop = (program.integer(name) * LANES for name in ("start", "stop"))
    for column in program.range(start, stop, LANES):
        writer.write(normals, LANES, given, width, column)
        for row in program.range(0, given):
            normals[row * LANES] = leading[row * given_stride + column]
            leading.prefetch(row * given_stride + column + LANES)
        transform.write(normals + rank * LANES)
        for first in program.range(0, steps.where(rank > 0, 0), _DENSE):
            rows = [normals + places[first + k] for k in range(_DENSE)]
            sums = [simd.Register(row[0].where(transform.half > 0, 0.0)) for row in rows]
            for index in program.range(0, rank):
                normal, weights = normals[index * LANES], factor + (first * rank + index * _DENSE)
                for k, total in enumerate(sums):
                    total.set(total.get() + normal * weights[k])
            for target, total in zip(rows, sums, strict=True):
                target[0] = total.get()
        for step in program.range(0, steps):
            out[step * stride + column] = normals[places[step]] * gain
            out.prefetch(step * stride + column + LANES)
    return program.compile()


@cache
def _recursion(count: int, dtype: torch.dtype) -> simd.CompiledFunction:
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
