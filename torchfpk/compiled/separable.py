"""`separable` of solver/separable.py, for the CPU.

Stencils, blurs and splines are banded, so each tile of a product skips the zeros at either end.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import simd
from torchfpk.compiled.products import VECTOR, Tile, has_32_registers
from torchfpk.compiled.simd import Pointer, Register, Value

_HEIGHT = 6  # of a tile


class CompiledSeparable:
    """Takes the matrices as contiguous tensors."""

    def __init__(self, first: Tensor, second: Tensor, summed: bool) -> None:
        self._given, self._counts = (first.shape[1], second.shape[1]), {len(first), len(second)}
        self._found, self._summed = (first.shape[2], second.shape[2]), summed
        self._dtype = first.dtype
        self._kernel = _kernel(first.dtype, summed).bind(
            first=first,
            second=second,
            first_band=_band(first.numpy()),
            second_band=_band(second.numpy()),
            first_apart=first.stride(0) * (len(first) > 1),
            second_apart=second.stride(0) * (len(second) > 1),
            **dict(zip(("rows", "columns"), self._given, strict=True)),
            **dict(zip(("height", "width"), self._found, strict=True)),
        )

    @staticmethod
    def suits(first: Tensor, second: Tensor) -> bool:
        """Whether both products are as large as a tile's rows, and as a vector."""
        return min(first.shape[1:]) >= _HEIGHT and second.shape[2] * second.itemsize >= VECTOR

    def __call__(self, fields: Tensor) -> Tensor:
        shape, (height, width) = fields.shape, self._found
        count = shape[0]
        if shape[1:] != self._given or fields.dtype != self._dtype or self._counts - {1, count}:
            raise ValueError("The fields do not fit the matrices of a compiled product.")
        out = fields.new_empty((height, width) if self._summed else (count, height, width))
        between = fields.new_empty((count, shape[1], width))
        self._kernel(fields=fields.contiguous(), between=between, out=out, count=count)
        return out


def _band(matrices: np.ndarray) -> np.ndarray:
    """For each column, the first row that is not zero, and the row past the last."""
    used = (matrices != 0).any(0)
    band = np.empty((used.shape[1], 2), np.int64)
    band[:, 0], band[:, 1] = used.argmax(0), len(used) - used[::-1].argmax(0)
    return band


def _span(program: simd.Program, band: Pointer, start: Value, stop: Value) -> tuple[Value, Value]:
    """The rows that a range of columns uses."""
    low, high = Register(band[start * 2]), Register(band[start * 2 + 1])
    for column in program.range(start * 2, stop * 2, 2):
        low.set(low.get().clamp_max(band[column]))
        high.set(high.get().clamp_min(band[column + 1]))
    return low.get(), high.get()


@cache
def _kernel(dtype: torch.dtype, summed: bool) -> simd.CompiledFunction:
    program, kind, lanes = simd.Program(), simd.KINDS[dtype], VECTOR // dtype.itemsize
    first, fields = (program.array(name, kind) for name in ("first", "fields"))
    second, between, out = (program.array(n, kind, lanes) for n in ("second", "between", "out"))
    bands = [program.array(f"{name}_band", "i64") for name in ("first", "second")]
    apart = [program.integer(f"{name}_apart") for name in ("first", "second")]
    names = "count", "rows", "columns", "height", "width"
    count, rows, columns, height, width = map(program.integer, names)
    vectors = 3 if has_32_registers() else 1

    def store(tile: Tile, target: Pointer, down: list[Value], across: list[Value]) -> None:
        for row, totals in zip(down, tile.sums, strict=True):
            for column, total in zip(across, totals, strict=True):
                target[row * width + column] = total.get()

    for left in program.range(0, width, vectors * lanes):
        across = [(left + j * lanes).clamp_max(width - lanes) for j in range(vectors)]
        low, high = _span(program, bands[1], across[0], across[-1] + lanes)
        for field in program.range(0, count):
            source, matrix = fields + field * rows * columns, second + field * apart[1]
            for start in program.range(0, rows, _HEIGHT):
                down = [start.clamp_max(rows - _HEIGHT) + i for i in range(_HEIGHT)]
                tile = Tile(program, kind, [row * columns for row in down], across, lanes)
                for k in program.range(low, high):
                    tile.add(source + k, matrix + k * width)
                store(tile, between + field * rows * width, down, across)

        for start in program.range(0, height, _HEIGHT):
            top = start.clamp_max(height - _HEIGHT)
            low, high = _span(program, bands[0], top, top + _HEIGHT)
            offsets = [program.value(i, "i64") for i in range(_HEIGHT)]
            for answer in program.range(0, 1 if summed else count):
                tile = Tile(program, kind, offsets, across, lanes)
                for field in program.range(answer, count if summed else answer + 1):
                    matrix, source = first + field * apart[0] + top, between + field * rows * width
                    for k in program.range(low, high):
                        tile.add(matrix + k * height, source + k * width)
                store(tile, out + answer * height * width, [top + i for i in offsets], across)
    return program.compile()
