"""`Truncation.add` of estimators/truncation.py, for the CPU. That describes the arguments."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import simd
from torchfpk.compiled.simd import Register

_LANES = 8  # four sums of this many doubles stay in the registers of AVX2


def truncate(
    sums: Tensor,
    frames: Tensor,
    inverses: Tensor,
    owners: np.ndarray,
    position: Tensor,
    targets: Tensor,
    tangents: Tensor,
) -> None:
    """Add to the sums, and change the positions and the targets in place."""
    if not all(array.is_contiguous() for array in (sums, frames, inverses, position, targets)):
        raise TypeError("A kernel's arrays must be contiguous.")
    records, axes, paths = position.shape
    places, values = simd.whole_vectors(position, _LANES), simd.whole_vectors(targets, _LANES)
    _kernel(axes, position.dtype)(
        sums=sums,
        frames=frames,
        inverses=inverses,
        owners=owners,
        position=places,
        targets=values,
        tangents=simd.whole_vectors(tangents, _LANES),
        divisors=position.new_ones(1 + inverses.shape[1], places.shape[2]),
        records=records,
        noises=inverses.shape[1],
        count=targets.shape[1],
        paths=paths,
        width=places.shape[2],
    )
    if places is not position:
        position.copy_(places[..., :paths])
        targets.copy_(values[..., :paths])


@cache
def _kernel(axes: int, dtype: torch.dtype) -> simd.CompiledFunction:
    """Rows are `width` long. `divisors` has a row of ones, and then a row for each noise."""
    program, kind = simd.Program(), simd.KINDS[dtype]
    position, targets, tangents, divisors = (
        program.array(name, kind, _LANES)
        for name in ("position", "targets", "tangents", "divisors")
    )
    frames, inverses = (program.array(name, kind) for name in ("frames", "inverses"))
    sums, owners = program.array("sums", "double"), program.array("owners", "i64")
    noises, count, paths, width = map(program.integer, ("noises", "count", "paths", "width"))
    for record in program.range(0, program.integer("records")):
        totals = [sums + (record * 4 + k) * (count + 1) for k in range(4)]
        rows = [position + (record * axes + i) * width for i in range(axes)]
        low, high, mean, unit = (
            [frames[(record * 4 + k) * axes + i] for i in range(axes)] for k in range(4)
        )

        counted = Register(program.value(0, "i32", _LANES))
        for path in program.range(0, width, _LANES):
            near = program.count(_LANES) + path < paths
            for i, row in enumerate(rows):
                near &= (row[path] >= low[i]) & (row[path] <= high[i])
            for row in rows:
                row[path] = row[path].where(near, math.inf)
            counted.set(counted.get() + near.cast("zext", "i32"))
        totals[0][count] += counted.get().sum().cast("sitofp", "double")

        shortened = Register(program.value(0, "i32", _LANES))
        for noise in program.range(record * noises, (record + 1) * noises):
            inverse, divisor = inverses[noise], divisors + (noise - record * noises + 1) * width
            for path in program.range(0, width, _LANES):
                size = program.value(0, kind)
                for i, row in enumerate(rows):
                    distance = (row[path] - mean[i]) * unit[i]
                    length = tangents[(noise * axes + i) * width + path] * unit[i] * inverse
                    size += length * length / (1.0 + distance * distance)
                long = (size > 1.0) & (rows[0][path] < math.inf)
                divisor[path] = size.sqrt().where(long, 1.0)
                shortened.set(shortened.get() + long.cast("zext", "i32"))
        totals[1][count] += shortened.get().sum().cast("sitofp", "double")

        for target in program.range(0, count):
            values = targets + (record * count + target) * width
            divisor = divisors + (owners[target] + 1) * width
            moments = [Register(program.value(0, "double", _LANES)) for _ in totals]
            for path in program.range(0, width, _LANES):
                value = values[path].where(rows[0][path] < math.inf, 0.0)
                values[path] = passed = value / divisor[path]
                before, after = value.cast("fpext", "double"), passed.cast("fpext", "double")
                terms = before, before.abs(), before * before, after * after
                for moment, term in zip(moments, terms, strict=True):
                    moment.set(moment.get() + term)
            for total, moment in zip(totals, moments, strict=True):
                total[target] += moment.get().sum()
    return program.compile()
