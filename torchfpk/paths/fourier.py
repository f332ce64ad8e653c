"""The inverse real Fourier transform of weighted normals, compiled with a path in each lane.

A library's transform runs along contiguous memory, so the paths would have to be transposed twice.
This one is in place, by decimation in time, on a complex sequence of half the length whose real and
imaginary parts are the even and the odd points. One program serves every length.
"""

import cmath
import math
from typing import Any

import numpy as np

from torchfpk.runtime import simd
from torchfpk.runtime.simd import LANES

_RADICES = (5, 3, 4, 2)  # in the order of the passes
_POINT = 2 * LANES

_Complex = tuple[Any, Any]


def plan(length: int, weights: np.ndarray, dtype: np.dtype) -> dict[str, Any]:
    """The arguments for an `Embedding`'s circle. Half its length has no prime factor above 5."""
    half = left = length // 2
    counts, place = {}, np.zeros(min(half, 1), np.int64)
    for radix in _RADICES:
        counts[f"passes{radix}"] = 0
        while left and left % radix == 0:
            counts[f"passes{radix}"] += 1
            left //= radix
            place = (place[:, None] + len(place) * np.arange(radix)).ravel()
    if left > 1:
        raise ValueError(f"A circle of {length} points has a prime factor above 5.")

    scaled = np.zeros((half + 1, 2))
    scaled[: len(weights)] = weights / math.sqrt(length or 1)
    scaled[[0, half], 1] = 0
    mode = np.arange(half)
    turn = 1j * np.exp(1j * np.pi * mode / (half or 1))[:, None]
    mixing = np.c_[(1 + turn) * scaled[mode] * [1, 1j], (1 - turn) * scaled[half - mode] * [1, -1j]]
    rows = np.c_[mode, half - mode]
    rows[rows >= len(weights)] = 0
    return {
        "half": half,
        "places": np.ascontiguousarray(np.c_[rows, place] * _POINT, np.int64),
        "mixing": mixing.view(float).astype(dtype),
        "roots": np.exp(2j * np.pi * mode / (half or 1)).view(float).astype(dtype),
        **counts,
    }


class Transform:
    """The part of a program that transforms. It declares the arguments that `plan` gives."""

    def __init__(self, program: simd.Program, kind: str) -> None:
        self._program, self.half = program, program.integer("half")
        self._places = program.array("places", "i64")
        self._mixing, self._roots = (program.array(name, kind) for name in ("mixing", "roots"))
        self._passes = [program.integer(f"passes{radix}") for radix in _RADICES]

    def write(self, normals: simd.Pointer, circle: simd.Pointer) -> None:
        """Both hold one vector in each row."""
        program = self._program
        for mode in program.range(0, self.half):
            own, mirrored, place = (self._places[mode * 3 + k] for k in range(3))
            four = [normals[row + part] for row in (own, mirrored) for part in (0, LANES)]
            for part in (0, 1):
                first, *rest = (
                    z * self._mixing[mode * 8 + 2 * k + part] for k, z in enumerate(four)
                )
                circle[place + part * LANES] = sum(rest, first)
        span, turns = simd.Variable(program.value(1, "i64")), simd.Variable(self.half)
        for radix, passes in zip(_RADICES, self._passes, strict=True):
            for _ in program.range(0, passes):
                turns.set(turns.get() // radix)
                self._pass(circle, radix, span.get(), turns.get())
                span.set(span.get() * radix)

    def _pass(self, circle: simd.Pointer, radix: int, span: simd.Value, turns: simd.Value) -> None:
        """Join transforms of `span` points, `radix` at a time."""
        for offset in self._program.range(0, span):
            angles = [offset * turns * (2 * q) for q in range(1, radix)]
            twiddles = [(self._roots[angle], self._roots[angle + 1]) for angle in angles]
            for first in self._program.range(offset, self.half, span * radix):
                rows = [circle + (first + span * q) * _POINT for q in range(radix)]
                head, *rest = ((row[0], row[LANES]) for row in rows)
                turned = [
                    (x * c - y * s, x * s + y * c)
                    for (x, y), (c, s) in zip(rest, twiddles, strict=True)
                ]
                for row, point in zip(rows, _butterfly([head, *turned]), strict=True):
                    row[0], row[LANES] = point


def _butterfly(points: list[_Complex]) -> list[_Complex]:
    """The unscaled inverse transform of two, three, four or five points."""
    size = len(points)
    if size == 2:
        return _sum_and_difference(*points)
    if size == 4:
        (even, low), (odd, (x, y)) = _butterfly(points[::2]), _butterfly(points[1::2])
        (first, third), (second, fourth) = _butterfly([even, odd]), _butterfly([low, (-y, x)])
        return [first, second, third, fourth]
    pairs = [_sum_and_difference(points[q], points[-q]) for q in range(1, size // 2 + 1)]
    found = [points[0]] * size
    for (x, y), _ in pairs:
        found[0] = found[0][0] + x, found[0][1] + y
    for k in range(1, size // 2 + 1):
        even, odd = points[0], (-0.0, -0.0)
        for q, ((x, y), (u, v)) in enumerate(pairs, start=1):
            root = cmath.exp(2j * math.pi * k * q / size)
            even = even[0] + x * root.real, even[1] + y * root.real
            odd = odd[0] + v * -root.imag, odd[1] + u * root.imag
        found[k], found[-k] = _sum_and_difference(even, odd)
    return found


def _sum_and_difference(a: _Complex, b: _Complex) -> list[_Complex]:
    return [(a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])]
