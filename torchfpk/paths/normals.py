"""Standard normals that are a function of a seed, a source, a row and a path.

Philox-4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) turns those into bits, and Box and Muller's
method turns the bits into normals. The radius has 44 bits, so the tails are true out to 7.8
standard deviations. Tensors and compiled code follow the same functions, and agree to round-off.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchfpk.compiled import elementary, simd
from torchfpk.compiled.simd import LANES
from torchfpk.runtime import backend, threads

_GROUP = 4  # rows that come from one counter
ROWS = 2 * _GROUP  # that are written at once: two chains of operations overlap
_WORD = 0xFFFFFFFF
_CPU_VALUES = 2**16  # that torch works on at once, to stay in the cache
_DEVICE_VALUES = 2**24
_BATCH = {"cpu": 2**20, "cuda": 2**26}  # normals


def philox(counter: list[Any], key: list[Any]) -> list[Any]:
    """Four random 32-bit words from four and a key of two, each held in 64 bits."""
    (a, b, c, d), (low, high) = counter, key
    for _ in range(10):
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a, c = ((second >> 32) ^ b ^ low) & _WORD, ((first >> 32) ^ d ^ high) & _WORD
        b, d = second, first
        low, high = low + 0x9E3779B9, high + 0xBB67AE85
    return [a, b & _WORD, c, d & _WORD]


def box_muller(first: Any, second: Any, real: Callable[[Any], Any]) -> list[Any]:
    """Two normals from two words. `real` converts whole numbers below 2^31."""
    fine = real(((first & 1) << 12) | (second & 0xFFF)) + 0.5
    uniform = real((first >> 1) & 0x7FFFFFFF) * 2.0**-31 + fine * 2.0**-44
    # An angle in a half circle, and a side.
    angle = (real((second >> 12) & 0x7FFFF) + (0.5 - 2**18)) * (math.pi * 2.0**-19)
    side = real((second >> 30) & 2) - 1.0
    log, sin = (
        (torch.log, torch.sin)
        if isinstance(first, Tensor)
        else (elementary.log_of_normal, elementary.sin_of_small)
    )
    radius = (-2.0 * log(uniform)).sqrt()
    return [radius * sin(angle), radius * side * sin(math.pi / 2 - angle.abs())]


def _group(seed: Any, source: Any, group: Any, path: Any, real: Callable[[Any], Any]) -> list[Any]:
    words = philox([path & _WORD, path >> 32, group, source], [seed & _WORD, (seed >> 32) & _WORD])
    if not isinstance(path, Tensor):
        words = [word.cast("trunc", "i32") for word in words]
    return [*box_muller(words[0], words[1], real), *box_muller(words[2], words[3], real)]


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
            normals = _group(
                self._seed,
                self._source,
                second + (row >> 2),
                path,
                lambda x: x.cast("sitofp", out.kind),
            )
            for offset, normal in enumerate(normals):
                for group, half in enumerate(normal.halves()):
                    out[(row + (group * _GROUP + offset)) * stride] = half


class Normals:
    """Different sources are independent, and so are different rows and different paths."""

    def __init__(self, seed: int, dtype: torch.dtype, device: torch.device) -> None:
        self.seed, self._dtype, self._device = seed, dtype, device
        self._like = torch.empty(0, dtype=dtype, device=device)
        self._compiled = backend.compiled("noise", device.type == "cpu", True)

    def __call__(self, source: int, rows: int, paths: range) -> Tensor:
        """(rows, paths), for consecutive paths."""
        groups, tiles = -(-rows // ROWS) * 2, -(-len(paths) // LANES)
        found = simd.empty(self._like, groups * _GROUP, tiles * LANES)
        if self._compiled:
            kernel = _kernel(self._dtype)
            fixed = {"seed": self.seed, "source": source, "first": paths.start, "rows": rows}

            def fill(part: range) -> None:
                kernel(out=found, stride=tiles * LANES, start=part.start, stop=part.stop, **fixed)

            threads.spread(fill, tiles, 1 + 2**15 // (rows + 1))
        else:
            path = torch.arange(tiles * LANES, device=self._device) + paths.start
            at_once = _CPU_VALUES if self._device.type == "cpu" else _DEVICE_VALUES
            for group in torch.arange(groups, device=self._device).split(1 + at_once // len(path)):
                normals = _group(
                    self.seed, source, group[:, None], path, lambda x: x.to(self._dtype)
                )
                found.view(groups, _GROUP, -1)[group] = torch.stack(normals, dim=1)
        return found[:rows, : len(paths)]


def batches(
    normals: Normals, source: int, rows: int, first: int, out: Tensor
) -> Iterator[tuple[slice, Tensor]]:
    """Some columns of `out` at a time, and their normals. Its first is path number `first`."""
    batch, paths = max(LANES, _BATCH.get(out.device.type, 2**24) // rows), out.shape[1]
    for start in range(0, paths, batch):
        stop = min(start + batch, paths)
        yield slice(start, stop), normals(source, rows, range(first + start, first + stop))


@cache
def _kernel(dtype: torch.dtype) -> Callable[..., None]:
    program = simd.Program()
    writer, out = NormalWriter(program), program.array("out", simd.KINDS[dtype], LANES)
    rows, stride, start, stop = map(program.integer, ("rows", "stride", "start", "stop"))
    for column in program.range(start * LANES, stop * LANES, LANES):
        writer.write(out + column, stride, 0, rows, column)
    return program.compile()
