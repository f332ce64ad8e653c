"""The normals of paths/normals.py, and their balanced blocks, as vector code."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchfpk.compiled import elementary, simd
from torchfpk.compiled.simd import LANES
from torchfpk.paths.normals import BLOCK, GROUP, box_muller, random_words
from torchfpk.runtime import threads

ROWS = 2 * GROUP  # that are written at once: two chains of operations overlap


class NormalWriter:
    """The part of a program that draws. It declares the arguments `seed`, `source` and `first`."""

    def __init__(self, program: simd.Program) -> None:
        self._program = program
        self._seed, self._source, self._first = map(program.integer, ("seed", "source", "first"))

    def write(self, out: simd.Pointer, stride: Any, start: Any, stop: Any, column: Any) -> None:
        """The rows from `start` to `stop`, rounded out to `ROWS`, for the paths at a column."""
        lane = self._program.count(2 * LANES)
        path, second = (
            (lane & (LANES - 1)) + (self._first + column),
            (lane >= LANES).cast("zext", "i64"),
        )
        for row in self._program.range(start & -ROWS, stop, ROWS):
            words = random_words(self._seed, self._source, second + (row >> 2), path)
            normals = box_muller(
                [word.cast("trunc", "i32") for word in words],
                lambda whole: whole.cast("sitofp", out.kind),
                elementary.log_of_normal,
                elementary.sin_of_small,
            )
            for offset, normal in enumerate(normals):
                for group, half in enumerate(normal.halves()):
                    out[(row + (group * GROUP + offset)) * stride] = half


def normals(seed: int, source: int, rows: int, paths: range, like: Tensor) -> Tensor:
    tiles = -(-len(paths) // LANES)
    found, kernel = simd.empty(like, -(-rows // ROWS) * ROWS, tiles * LANES), _drawing(like.dtype)
    fixed = {"seed": seed, "source": source, "first": paths.start, "rows": rows}

    def fill(part: range) -> None:
        kernel(out=found, stride=tiles * LANES, start=part.start, stop=part.stop, **fixed)

    threads.spread(fill, tiles, 1 + 2**15 // (rows + 1))
    return found[:rows, : len(paths)]


def balanced(normals: Tensor) -> Tensor:
    dimensions, blocks = len(normals) // 2, normals.shape[1] // BLOCK
    normals, kernel = normals.contiguous(), _balancing(normals.dtype)
    found = normals.new_empty(dimensions, blocks * BLOCK)

    def fill(part: range) -> None:
        frame = normals.new_empty(dimensions + 1, BLOCK)
        sizes = {"dimensions": dimensions, "stride": blocks * BLOCK}
        shares = {"start": part.start, "stop": part.stop, "overlaps": frame[-1]}
        kernel(normals=normals, out=found, frame=frame, **sizes, **shares)

    threads.spread(fill, blocks, 4)
    return found


@cache
def _drawing(dtype: torch.dtype) -> Callable[..., None]:
    program = simd.Program()
    writer, out = NormalWriter(program), program.array("out", simd.KINDS[dtype], LANES)
    rows, stride, start, stop = map(program.integer, ("rows", "stride", "start", "stop"))
    for column in program.range(start * LANES, stop * LANES, LANES):
        writer.write(out + column, stride, 0, rows, column)
    return program.compile()


@cache
def _balancing(dtype: torch.dtype) -> Callable[..., None]:
    """Gram and Schmidt's method, with a block in one vector. The rows are far from dependent."""
    program, kind = simd.Program(), simd.KINDS[dtype]
    normals, out, frame = (program.array(name, kind, BLOCK) for name in ("normals", "out", "frame"))
    overlaps = program.array("overlaps", kind)
    dimensions, stride, start, stop = map(
        program.integer, ("dimensions", "stride", "start", "stop")
    )
    for column in program.range(start * BLOCK, stop * BLOCK, BLOCK):
        have, want = (simd.Register(program.value(0, kind, BLOCK)) for _ in range(2))
        for row in program.range(0, dimensions):
            drawn = normals[row * stride + column]
            centred = drawn - drawn.sum() * (1 / BLOCK)
            for earlier in program.range(0, row):
                overlaps[earlier] = (centred * frame[earlier * BLOCK]).sum()
            rest = simd.Register(centred)
            for back in program.range(1, row + 1):  # the latest are still in the nearest cache
                rest.set(rest.get() - frame[(row - back) * BLOCK] * overlaps[row - back])
            frame[row * BLOCK] = unit = rest.get() * (1.0 / (rest.get() * rest.get()).sum().sqrt())
            other = normals[(row + dimensions) * stride + column]
            have.set(have.get() + unit * unit)
            want.set(want.get() + other * other)
        stretch = (want.get() / have.get()).sqrt()
        for row in program.range(0, dimensions):
            out[row * stride + column] = frame[row * BLOCK] * stretch
    return program.compile()
