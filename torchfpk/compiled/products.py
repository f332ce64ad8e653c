"""Products of small matrices, for the CPU, with a tile of the answer held in registers.

A library's product first packs its operands, which at these sizes costs as much as the arithmetic.
Each function binds its tensors, and returns what computes the product of their values at the time.
A tile that would pass an edge is moved back, and repeats some of its neighbour's work.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from torchfpk.compiled import elementary, native, simd
from torchfpk.compiled.simd import LANES, Pointer, Register, Value

VECTOR = 64  # bytes

Finish = Callable[[Value, Pointer], Value]
"""From a vector of the product, and the same place in a second matrix, to what is stored."""


def silu(value: Value, slope: Pointer) -> Value:
    """The second matrix receives the slope."""
    gate = 1.0 / (elementary.exp(-value) + 1.0)
    unit = value * gate
    slope[0] = gate + unit - unit * gate
    return unit


def scaled(value: Value, factor: Pointer) -> Value:
    return value * factor[0]


def rows_apart(like: Tensor, rows: int, columns: int) -> Tensor:
    """An empty matrix whose rows are an odd number of vectors apart, and so share no cache set."""
    return like.new_empty(rows, LANES * (-(-columns // LANES) | 1))[:, :columns]


def product(
    a: Tensor, b: Tensor, out: Tensor, finish: Finish | None = None, second: Tensor | None = None
) -> simd.CompiledFunction:
    """out = a b, where `b` has a vector of columns or more. `second` is laid out as `out` is."""
    lanes, second = VECTOR // a.element_size(), out if second is None else second
    (rows, inner), columns = a.shape, b.shape[1]
    fits = len(b) == inner and out.shape == second.shape == (rows, columns) and columns >= lanes
    _require(fits and out.stride() == second.stride(), a, b, out, second)
    tile = min(rows, 6), 4 if has_32_registers() else 1
    return _product(a.dtype, *tile, finish).bind(
        **_matrices(a=a, b=b, out=out),
        second=second,
        a_step=a.stride(1),
        rows=rows,
        inner=inner,
        columns=columns,
    )


def row_products(a: Tensor, b: Tensor, out: Tensor) -> simd.CompiledFunction:
    """out = a b^T, where the rows of both are whole vectors."""
    (rows, inner), columns = a.shape, len(b)
    fits = b.shape[1] == inner and out.shape == (rows, columns) and a.stride(1) == 1
    _require(fits and inner % LANES == 0, a, b, out)
    tile = (4, 5) if has_32_registers() else (2, 2)
    return _row_products(a.dtype, *tile).bind(
        **_matrices(a=a, b=b, out=out), rows=rows, inner=inner, columns=columns
    )


def _require(fits: bool, first: Tensor, *others: Tensor) -> None:
    if not fits or any(each.dtype != first.dtype or each.stride(1) != 1 for each in others):
        raise ValueError("The matrices of a compiled product do not fit each other.")


def _matrices(**named: Tensor) -> dict[str, object]:
    return named | {f"{name}_row": matrix.stride(0) for name, matrix in named.items()}


@cache
def has_32_registers() -> bool:
    return "+avx512f" in native.processor()[1]


class Tile:
    """Part of a product: the rows at some offsets, and the vectors of columns at some others."""

    def __init__(
        self, program: simd.Program, kind: str, down: list[Value], across: list[Value], lanes: int
    ) -> None:
        self._down, self._across = down, across
        self.sums = [[Register(program.value(0, kind, lanes)) for _ in across] for _ in down]

    def add(self, column: Pointer, row: Pointer) -> None:
        """Add a column of the first matrix times a row of the second."""
        vectors = [row[offset] for offset in self._across]
        for offset, totals in zip(self._down, self.sums, strict=True):
            factor = column[offset]
            for vector, total in zip(vectors, totals, strict=True):
                total.set(total.get() + vector * factor)


@cache
def _product(
    dtype: torch.dtype, height: int, width: int, finish: Finish | None
) -> simd.CompiledFunction:
    program, kind, lanes = simd.Program(), simd.KINDS[dtype], VECTOR // dtype.itemsize
    a = program.array("a", kind)
    b, out, second = (program.array(name, kind, lanes) for name in ("b", "out", "second"))
    names = "a_row", "a_step", "b_row", "out_row", "rows", "inner", "columns"
    a_row, a_step, b_row, out_row, rows, inner, columns = map(program.integer, names)
    for left in program.range(0, columns, width * lanes):
        across = [(left + j * lanes).clamp_max(columns - lanes) for j in range(width)]
        for start in program.range(0, rows, height):
            top = start.clamp_max(rows - height)
            tile = Tile(program, kind, [(top + i) * a_row for i in range(height)], across, lanes)
            for k in program.range(0, inner):
                tile.add(a + k * a_step, b + k * b_row)
            for i, totals in enumerate(tile.sums):
                for column, total in zip(across, totals, strict=True):
                    place = (top + i) * out_row + column
                    out[place] = finish(total.get(), second + place) if finish else total.get()
    return program.compile()


@cache
def _row_products(dtype: torch.dtype, height: int, width: int) -> simd.CompiledFunction:
    program, kind, lanes = simd.Program(), simd.KINDS[dtype], VECTOR // dtype.itemsize
    a, b = (program.array(name, kind, lanes) for name in "ab")
    out, names = program.array("out", kind), ("a_row", "b_row", "out_row")
    a_row, b_row, out_row = map(program.integer, names)
    rows, inner, columns = map(program.integer, ("rows", "inner", "columns"))
    for top in program.range(0, rows, height):
        down = [(top + i).clamp_max(rows - 1) for i in range(height)]
        for left in program.range(0, columns, width):
            across = [(left + j).clamp_max(columns - 1) for j in range(width)]
            firsts, seconds = [a + i * a_row for i in down], [b + j * b_row for j in across]
            sums = [[Register(program.value(0, kind, lanes)) for _ in across] for _ in down]
            for k in program.range(0, inner, lanes):
                vectors = [row[k] for row in seconds]
                for row, totals in zip(firsts, sums, strict=True):
                    factor = row[k]
                    for vector, total in zip(vectors, totals, strict=True):
                        total.set(total.get() + vector * factor)
            for i, totals in zip(down, sums, strict=True):
                for j, total in zip(across, totals, strict=True):
                    out[i * out_row + j] = total.get().sum()
    return program.compile()
