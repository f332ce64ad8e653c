"""Blocks of standard normal vectors whose sample mean and covariance are close to exact.

The directions come from a random orthonormal frame that sums to zero, and the lengths are
independent chi variables. So each vector on its own is exactly N(0, I), and nothing is biased.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from torchfpk.compiled import simd
from torchfpk.runtime import threads

BLOCK = 256


def balanced_normals(normals: Tensor, compiled: bool) -> Tensor:
    """(dimensions, paths) from independent normals (2 dimensions, paths), for whole blocks."""
    dimensions, blocks = len(normals) // 2, normals.shape[1] // BLOCK
    if not compiled:
        first, second = normals.unflatten(1, (blocks, BLOCK)).transpose(0, 1).chunk(2, dim=1)
        first = first - first.mean(2, keepdim=True)
        factor = torch.linalg.cholesky_ex(first @ first.mT).L
        frame = torch.linalg.solve_triangular(factor, first, upper=False)
        stretch = (second.square().sum(1) / frame.square().sum(1)).sqrt()
        return (frame * stretch[:, None]).transpose(0, 1).flatten(1).contiguous()
    normals, kernel = normals.contiguous(), _kernel(normals.dtype)
    found = normals.new_empty(dimensions, blocks * BLOCK)

    def fill(part: range) -> None:
        frame = normals.new_empty(dimensions + 1, BLOCK)
        sizes = {"dimensions": dimensions, "stride": blocks * BLOCK}
        shares = {"start": part.start, "stop": part.stop, "overlaps": frame[-1]}
        kernel(normals=normals, out=found, frame=frame, **sizes, **shares)

    threads.spread(fill, blocks, 4)
    return found


@cache
def _kernel(dtype: torch.dtype) -> Callable[..., None]:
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
