"""A noise's increments by its `Recursion`, with the paths along the last axis."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import simd
from torchfpk.compiled.simd import LANES
from torchfpk.noise.recursion import Recursion, advance
from torchfpk.paths.normals import ROWS, Normals, NormalWriter, batches
from torchfpk.runtime import backend, threads

_SPAN = 64  # steps, which the torch form takes in one product


class Recursive:
    """Draws as a `Synthesis` does, but takes no given normals."""

    def __init__(self, recursion: Recursion, dtype: torch.dtype, device: torch.device) -> None:
        self._steps, self._modes = len(recursion.gains), len(recursion.decay)
        self._spans: Tensor | None = None
        if not backend.compiled("noise", device.type == "cpu", True):
            self._spans = torch.tensor(_spans(recursion), dtype=dtype, device=device)
            return
        real = np.dtype(f"f{dtype.itemsize}")
        self._kernel = _kernel(self._modes, dtype).bind(
            decay=recursion.decay.astype(real),
            gains=recursion.gains.astype(real),
            steps=self._steps,
        )

    def draw(self, out: Tensor, normals: Normals, source: int, first: int) -> None:
        """Fill (steps, paths) for whole vectors of paths, from number `first` on."""
        if self._spans is not None:
            for own, drawn in batches(normals, source, len(self._spans) * _SPAN, first, out):
                modes, parts = drawn.new_zeros(self._modes, drawn.shape[1]), []
                for matrix, part in zip(self._spans, drawn.split(_SPAN), strict=True):
                    increments, modes = (matrix @ torch.cat([part, modes])).tensor_split([_SPAN])
                    parts.append(increments)
                out[:, own] = torch.cat(parts)[: self._steps]
            return

        def fill(part: range) -> None:
            self._kernel(
                out=out,
                stride=out.stride(0),
                scratch=out.new_empty(self._steps + ROWS, LANES),
                start=part.start,
                stop=part.stop,
                seed=normals.seed,
                source=source,
                first=first,
            )

        threads.spread(fill, out.shape[1] // LANES, 1 + 2**14 // self._steps)


def _spans(recursion: Recursion) -> np.ndarray:
    """For each span, the matrix from its normals and modes to its increments and the next modes."""
    gains = np.pad(recursion.gains, [(0, -len(recursion.gains) % _SPAN), (0, 0)])
    gains = gains.reshape(-1, _SPAN, gains.shape[1], 1).transpose(1, 2, 0, 3)
    units = np.eye(_SPAN + len(recursion.decay))
    modes, rows = list(units[_SPAN:]), []
    for normal, own in zip(units[:_SPAN], gains, strict=True):
        increment, modes = advance(modes, normal, recursion.decay, own)
        rows.append(increment)
    return np.stack([*rows, *modes], axis=1)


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
