"""A noise's increments by its `Embedding`, as vector code. The normals never leave the cache."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import fourier, simd
from torchfpk.compiled.normals import ROWS, NormalWriter
from torchfpk.compiled.simd import LANES
from torchfpk.noise.embedding import Embedding
from torchfpk.runtime import threads

_DENSE = 8  # of the dense part, which are summed at once


class CompiledEmbedding:
    """Draws as `TorchIncrements` does, for whole vectors of paths."""

    def __init__(self, embedding: Embedding, dtype: torch.dtype) -> None:
        self._steps = embedding.steps
        real, rank = np.dtype(f"f{dtype.itemsize}"), len(embedding.factor)
        padded = -(-self._steps // _DENSE) * _DENSE
        factor = np.zeros((rank, padded), real)
        if rank:
            factor[:, : self._steps] = embedding.factor
        circle, order = fourier.plan(embedding.length, embedding.weights, real)
        # The dense part works on whole groups of rows, so steps beyond the last get a spare one.
        spare = max(embedding.length + 2, self._steps) + ROWS
        rows = np.full(padded, spare)
        rows[: self._steps] = order[: self._steps] if len(order) else range(self._steps)
        self._rows = rank + spare + 1
        self._kernel = _kernel(dtype).bind(
            **circle,
            rows=(rank + rows).astype(np.int64) * LANES,
            factor=np.ascontiguousarray(
                factor.reshape(rank, padded // _DENSE, _DENSE).swapaxes(0, 1)
            ),
            gain=np.array([embedding.white or 1], real),
            rank=rank,
            width=embedding.width,
            steps=self._steps,
        )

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
                scratch=out.new_empty(self._rows, LANES),
                start=part.start,
                stop=part.stop,
                seed=seed,
                source=source,
                first=first,
            )

        threads.spread(fill, out.shape[1] // LANES, 1 + 2**14 // self._steps)


@cache
def _kernel(dtype: torch.dtype) -> simd.CompiledFunction:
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
