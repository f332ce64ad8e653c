"""The inverse real Fourier transform of weighted normals, compiled with a path in each lane.

A library's transform runs along contiguous memory, so the paths would have to be transposed twice.
This one is in place, by decimation in frequency, on a complex sequence of half the length whose
real and imaginary parts become the even and the odd points. One program serves every length.
"""

import cmath
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchfpk.compiled import simd
from torchfpk.compiled.simd import LANES

_RADICES = (4, 2, 3, 5)  # in the order of the passes
_POINT = 2 * LANES
_CACHED_POINTS = 160  # that fit in the nearest cache

_Complex = tuple[Any, Any]


def plan(length: int, weights: np.ndarray, dtype: np.dtype) -> tuple[dict[str, Any], np.ndarray]:
    """The arguments for an `Embedding`'s circle, and the row in which each point of it ends."""
    half = left = length // 2
    radices, place = [], np.zeros(min(half, 1), np.int64)
    for radix in _RADICES:
        while left and left % radix == 0:
            radices.append(radix)
            left //= radix
            place = (place + left * np.arange(radix)[:, None]).ravel()
    if left > 1:
        raise ValueError(f"A circle of {length} points has a prime factor above 5.")

    def passes(first: int, size: int, depth: int) -> Iterator[tuple[int, ...]]:
        """Depth first, until a part fits in the cache."""
        span = size
        for radix in radices[depth:]:
            yield radix, first, first + size, span // radix, half // span
            span //= radix
            if size > _CACHED_POINTS:
                for part in range(first, first + size, span):
                    yield from passes(part, span, depth + 1)
                return

    scaled = np.zeros((half + 1, 2))
    scaled[: len(weights)] = weights / math.sqrt(length or 1)
    scaled[[0, half], 1] = 0
    mode = np.arange(half // 2 + 1)
    pairs, turn = np.c_[mode, half - mode], 1j * np.exp(1j * np.pi * mode / (half or 1))
    order = np.array(list(passes(0, half, 0)), np.int64)
    arguments = {
        "half": half,
        "sources": np.where(pairs < len(weights), pairs, 0).astype(np.int64) * _POINT,
        "mixing": np.c_[scaled[mode], scaled[half - mode], turn.real, turn.imag].astype(dtype),
        "roots": np.exp(2j * np.pi * np.arange(half) / (half or 1)).view(float).astype(dtype),
        "order": order,
        "passes": len(order),
    }
    return arguments, (2 * place[:, None] + np.arange(2)).ravel()


class Transform:
    """The part of a program that transforms. It declares the arguments that `plan` gives."""

    def __init__(self, program: simd.Program, kind: str) -> None:
        self._program, self.half = program, program.integer("half")
        self._sources, self._order = (program.array(name, "i64") for name in ("sources", "order"))
        self._mixing, self._roots = (program.array(name, kind) for name in ("mixing", "roots"))
        self._passes = program.integer("passes")

    def write(self, circle: simd.Pointer) -> None:
        """It starts with the normals, a vector in each row, and has room for 2 half + 2 rows."""
        program = self._program
        for mode in program.range(0, ((self.half >> 1) + 1).where(self.half > 0, 0)):
            a, b, c, d, cos, sin = (self._mixing[mode * 6 + k] for k in range(6))
            own, mirror = (circle + self._sources[mode * 2 + k] for k in (0, 1))
            even, odd = _sum_and_difference(
                (own[0] * a, own[LANES] * b), (mirror[0] * c, -mirror[LANES] * d)
            )
            low, (x, y) = _sum_and_difference(even, _product(odd, (cos, sin)))
            own, mirror = circle + mode * _POINT, circle + (self.half - mode) * _POINT
            mirror[0], mirror[LANES] = x, -y
            own[0], own[LANES] = low
        for index in program.range(0, self._passes):
            chosen, *sizes = (self._order[index * 5 + k] for k in range(5))
            for radix in _RADICES:
                with program.when(chosen.eq(radix)):
                    self._pass(circle, radix, *sizes)

    def _pass(self, circle: simd.Pointer, radix: int, *sizes: simd.Value) -> None:
        """Split the transforms between two points into `radix` each, of `span` points."""
        start, stop, span, turns = sizes

        def butterflies(offset: simd.Value | int, twiddles: list[_Complex]) -> None:
            for first in self._program.range(start + offset, stop, span * radix):
                rows = [circle + (first + span * q) * _POINT for q in range(radix)]
                head, *rest = _butterfly([(row[0], row[LANES]) for row in rows])
                turned = map(_product, rest, twiddles) if twiddles else rest
                for row, point in zip(rows, [head, *turned], strict=True):
                    row[0], row[LANES] = point

        butterflies(0, [])
        for offset in self._program.range(1, span):
            angles = [offset * turns * (2 * q) for q in range(1, radix)]
            butterflies(offset, [(self._roots[at], self._roots[at + 1]) for at in angles])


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


def _product(a: _Complex, b: _Complex) -> _Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]
