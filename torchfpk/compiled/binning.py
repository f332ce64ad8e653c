"""`Histogram.add` of sampling/histogram.py, for the CPU.

At each time the cells are found for whole vectors of paths. Each field is then added path by path.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import simd
from torchfpk.compiled.simd import LANES, Pointer, Register, Value
from torchfpk.runtime.threads import spread


def add(
    sums: Tensor,
    frames: Tensor,
    axes: Sequence[tuple[int, int, bool]],
    times: np.ndarray,
    found: Tensor,
    values: Sequence[Tensor],
    groups: Tensor | None,
) -> None:
    """An axis is its column of `found`, its number of cells, and whether it is periodic.

    `frames` (times, axes, 2) holds the low ends and the cells per unit.
    """
    paths, blocks = found.shape[2], [simd.whole_vectors(block) for block in (found, *values)]
    members = np.zeros(paths + LANES, np.uint32)
    if groups is not None:
        members[:paths] = groups.numpy()
    if (
        any(block.shape[::2] != (len(times), paths) for block in (found, *values))
        or sum(block.shape[1] for block in values) != len(sums) - 1
        or members.max() >= sums.shape[2]
    ):
        raise ValueError("The times, paths, fields or groups do not fit the histogram.")
    periodic = tuple(wraps for *_, wraps in axes)
    kernel = _kernel(periodic, frames.dtype, *(block.dtype for block in blocks))
    layouts = [(*block.stride()[:2], block.shape[1]) for block in blocks]

    def run(part: range) -> None:
        kernel(
            **{f"block{k}": block for k, block in enumerate(blocks)},
            layouts=np.array(layouts, np.int64),
            sums=sums,
            per_field=sums.stride(0),
            per_time=sums.stride(1),
            frames=frames,
            axes=np.array(axes, np.int64),
            times=times.astype(np.int64),
            groups=members,
            scratch=np.empty_like(members),
            paths=paths,
            start=part.start,
            stop=part.stop,
        )

    spread(run, len(times), least=1 + 2**17 // (1 + paths))


def _cell(position: Value, frame: Pointer, cells: Value, periodic: bool) -> Value:
    """The cell along one axis, counted from that of minus infinity."""
    size = cells.cast("sitofp", position.kind)
    cell = ((position - frame[0]) * frame[1]).floor()
    if periodic:
        cell -= size * ((cell + 0.5) / size).floor()
    cell = cell.where(cell > -1.0, -1.0).clamp_max(size).where(position > -math.inf, -2.0)
    cell = (size + 1.0).where(position.eq(math.inf), cell)
    return cell.cast("fptosi", "i32") + 2


@cache
def _kernel(
    periodic: tuple[bool, ...], precision: torch.dtype, *dtypes: torch.dtype
) -> simd.CompiledFunction:
    """Block 0 holds the positions. A row of `layouts` is a block's two strides and its fields."""
    program, kind = simd.Program(), simd.KINDS[precision]
    found, *values = (
        program.array(f"block{k}", simd.KINDS[dtype], 1 if k else LANES)
        for k, dtype in enumerate(dtypes)
    )
    layouts, axes, times = (program.array(name, "i64") for name in ("layouts", "axes", "times"))
    groups, indices = (program.array(name, "i32", LANES) for name in ("groups", "scratch"))
    sums, frames = program.array("sums", "double"), program.array("frames", kind)
    start, stop, paths = map(program.integer, ("start", "stop", "paths"))
    per_field, per_time = map(program.integer, ("per_field", "per_time"))
    conversion = "fpext" if kind == "double" else "fptrunc"
    for row in program.range(start, stop):
        frame, counts = frames + times[row] * 2 * len(periodic), sums + times[row] * per_time
        columns = [
            found + row * layouts[0] + axes[3 * i] * layouts[1] for i in range(len(periodic))
        ]
        sizes = [axes[3 * i + 1].cast("trunc", "i32") for i in range(len(periodic))]
        for path in program.range(0, paths, LANES):
            index = groups[path]
            for i, (column, cells) in enumerate(zip(columns, sizes, strict=True)):
                position = column[path].cast(conversion, kind)
                index = index * (cells + 4) + _cell(position, frame + 2 * i, cells, periodic[i])
            indices[path] = index
        for path in program.range(0, paths):
            counts[indices.single()[path].cast("sext", "i64")] += 1.0
        offset = Register(per_field)
        for k, block in enumerate(values, start=1):
            for field in program.range(0, layouts[3 * k + 2]):
                source = block + row * layouts[3 * k] + field * layouts[3 * k + 1]
                total = counts + offset.get()
                for path in program.range(0, paths):
                    cell = indices.single()[path].cast("sext", "i64")
                    total[cell] += source[path].cast("fpext", "double")
                offset.set(offset.get() + per_field)
    return program.compile()
