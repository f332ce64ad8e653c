"""The sums of sampling/sums.py as vector code."""

import math
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from torchfpk.compiled import simd
from torchfpk.runtime import threads

_LANES = 4  # so few that every running sum keeps a register


def power_sums(values: Tensor, origin: Tensor) -> list[Tensor]:
    records, states, paths = values.shape
    values, origin = values.contiguous(), origin.contiguous()
    found = origin.new_zeros(records, states, 10)
    products = origin.new_empty(records, states, states)
    kernel, whole = _kernel(values.dtype), paths - paths % _LANES
    # The last paths are read from a copy that fills a vector.
    rest = simd.whole_vectors(values[..., whole:], _LANES) if whole < paths else values

    def fill(part: range) -> None:
        kernel(
            values=values,
            rest=rest,
            origin=origin,
            found=found,
            products=products,
            scratch=origin.new_empty(states * (whole + _LANES)),
            states=states,
            paths=paths,
            start=part.start,
            stop=part.stop,
        )

    threads.spread(fill, records, 1 + 2**18 // (states * paths))
    sums = found.permute(2, 0, 1)
    return [sums[:5], products, sums[5:7], sums[7:]]


@cache
def _kernel(dtype: torch.dtype) -> Callable[..., None]:
    program = simd.Program()
    values, rest = (program.array(name, simd.KINDS[dtype], _LANES) for name in ("values", "rest"))
    origin, found, products = (program.array(n, "double") for n in ("origin", "found", "products"))
    moved = program.array("scratch", "double", _LANES)
    states, paths, start, stop = map(program.integer, ("states", "paths", "start", "stop"))
    whole, zero = paths & -_LANES, program.value(0, "double", _LANES)

    def read(row: simd.Value, column: simd.Value) -> simd.Value:
        source = (values + (row * paths + column)).where(column < whole, rest + row * _LANES)
        return source[0].cast("fpext", "double")

    for record in program.range(start, stop):
        for i in program.range(0, states):
            row, own = record * states + i, moved + i * (whole + _LANES)
            sums = [simd.Register(zero + (-math.inf if k in (5, 6) else 0)) for k in range(10)]
            for column in program.range(0, paths, _LANES):
                y, real = read(row, column), program.count(_LANES) + column < paths
                # A path that is lost is so in every state.
                kept = real & (y.abs() < math.inf)
                own[column] = first = (y - origin[row]).where(kept, 0.0)
                second, one = first * first, zero + 1.0
                terms = [one.where(kept, 0.0), first, second, second * first, second * second]
                for total, term in zip(sums, terms, strict=False):
                    total.set(total.get() + term)
                for total, signed in zip(sums[5:7], (-y, y), strict=True):
                    total.set(signed.where(kept & (signed > total.get()), total.get()))
                with program.when((real & ~kept).any()):
                    tests = y.eq(-math.inf), y.eq(math.inf), ~y.eq(y)
                    for total, test in zip(sums[7:], tests, strict=True):
                        total.set(total.get() + one.where(real & test, 0.0))
            for k, total in enumerate(sums):
                found[row * 10 + k] = (
                    total.get().fold(simd.Value.fmax) if k in (5, 6) else total.get().sum()
                )
            products[row * states + i] = sums[2].get().sum()
            for j in program.range(0, i):
                total, other = simd.Register(zero), moved + j * (whole + _LANES)
                for column in program.range(0, paths, _LANES):
                    total.set(total.get() + own[column] * other[column])
                joint = total.get().sum()
                products[row * states + j] = products[(record * states + j) * states + i] = joint
    return program.compile()
