"""A noise's increments from standard normals, with the paths along the last axis."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import fourier, simd
from torchfpk.compiled.simd import LANES
from torchfpk.noise.embedding import Embedding
from torchfpk.noise.sampler import Sampler
from torchfpk.paths.normals import ROWS, Normals, NormalWriter, batches
from torchfpk.runtime import backend, threads

_DENSE = 8  # of the dense part, which are summed at once


class Synthesis:
    """The linear map of an embedding. Compiled, a path's normals never leave the cache."""

    def __init__(self, embedding: Embedding, dtype: torch.dtype, device: torch.device) -> None:
        self.width, self._steps, self._dtype = embedding.width, embedding.steps, dtype
        self._sampler: Sampler | None = None
        if not backend.compiled("noise", device.type == "cpu", True):
            self._sampler = Sampler(embedding, dtype, device)
            return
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
            width=self.width,
            steps=self._steps,
        )

    def __call__(self, normals: Tensor) -> Tensor:
        """Increments (steps, paths) from normals (width, paths)."""
        if len(normals) != self.width:
            raise ValueError(f"This noise takes {self.width} normals a path, not {len(normals)}.")
        if self._sampler:
            return self._sampler(normals.T).T
        whole = simd.whole_vectors(normals.to(self._dtype))
        out = whole.new_empty(self._steps, whole.shape[1])
        self._run(out, whole, seed=0, source=0, first=0)
        return out[:, : normals.shape[1]]

    def draw(
        self, out: Tensor, normals: Normals, source: int, first: int, leading: Tensor | None = None
    ) -> None:
        """Fill (steps, paths) for whole vectors of paths, from number `first` on.

        `leading` (rows, paths) takes the place of the first rows of the source's normals.
        """
        leading = out[:0] if leading is None else leading
        if not self._sampler:
            self._run(out, leading, seed=normals.seed, source=source, first=first)
            return
        for own, drawn in batches(normals, source, self.width, first, out):
            drawn[: len(leading)] = leading[:, own]
            out[:, own] = self(drawn)

    def _run(self, out: Tensor, leading: Tensor, **counter: int) -> None:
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
                **counter,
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
