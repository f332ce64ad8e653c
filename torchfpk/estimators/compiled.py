"""The loops over a chunk's paths, for a CPU. Each does what the torch form at its caller does."""

import math

import numpy as np
from torch import Tensor

from torchfpk.runtime import backend, jit

_REPAYS = 2048  # paths in a chunk; with fewer, the torch form is a small part of any run


def chosen(position: Tensor) -> bool:
    """Whether the paths at these positions (d, paths) go through the loops here."""
    return backend.compiled("estimator", position.is_cpu, position.shape[1] >= _REPAYS)


@jit.Kernel
def find_bins(index: np.ndarray, position: np.ndarray, axes: np.ndarray) -> None:
    """`bin_index`, with -1 for a path that does not count.

    A row of `axes` holds the low end, the bins per unit, their number, and whether it is periodic.
    """
    for path in range(len(index)):
        index[path] = 0
    outside = 1
    for axis in range(len(axes)):
        low, density, size, row = axes[axis, 0], axes[axis, 1], axes[axis, 2], position[axis]
        turn, before = size * axes[axis, 3], outside
        outside *= int(size)
        for path in range(len(index)):
            along = np.floor((row[path] - low) * density)
            along -= turn * np.floor((along + 0.5) / size)
            inside = (along >= 0) & (along < size) & (index[path] < before)
            found = index[path] * size + along if inside else outside
            index[path] = found if (abs(row[path]) < math.inf) & (index[path] >= 0) else -1.0


@jit.Kernel
def add_rows(sums: np.ndarray, index: np.ndarray, values: np.ndarray) -> None:
    """Add each path's values (fields, paths) to its bin, in the last rows of `sums`."""
    for field in range(len(values)):
        row, value = sums[len(sums) - len(values) + field], values[field]
        for path in range(len(index)):
            if index[path] >= 0:
                row[np.uint32(index[path])] += value[path]


def _count(row: np.ndarray, index: np.ndarray) -> None:
    for path in range(len(index)):
        if index[path] >= 0:
            row[np.uint32(index[path])] += 1.0


@jit.Kernel
def add_to_bins(
    sums: np.ndarray, axes: np.ndarray, position: np.ndarray, values: np.ndarray, index: np.ndarray
) -> None:
    """`Bins.add`. `index` is scratch."""
    find_bins(index, position, axes)
    _count(sums[0], index)
    add_rows(sums, index, values)


@jit.Kernel
def add_to_cells(
    sums: np.ndarray,
    frame: np.ndarray,
    side: int,
    first: int,
    held_out: int,
    position: np.ndarray,
    values: np.ndarray,
    index: np.ndarray,
) -> None:
    """`Cells.add`. `frame` holds the low ends and the cells per unit, and `index` is scratch."""
    for path in range(len(index)):
        index[path] = 0
    for path in range(-first % held_out, len(index), held_out):
        index[path] = 1
    for axis in range(len(position)):
        low, density, row = frame[0, axis], frame[1, axis], position[axis]
        for path in range(len(index)):
            along = np.floor(min(max((row[path] - low) * density, 0.0), side - 1.0))
            counts = (abs(row[path]) < math.inf) & (index[path] >= 0)
            index[path] = index[path] * side + along if counts else -1.0
    _count(sums[0], index)
    add_rows(sums[: 1 + len(position)], index, position)
    add_rows(sums, index, values)


@jit.Kernel
def truncate(
    sums: np.ndarray,
    frame: np.ndarray,
    ceilings: np.ndarray,
    owners: np.ndarray,
    position: np.ndarray,
    targets: np.ndarray,
    tangents: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """`Truncation.add`, in place. It describes the arguments."""
    axes, paths = position.shape
    counted, size = scratch[0], scratch[1]
    zero, one = np.float32(0), np.float32(1)
    for path in range(paths):
        counted[path] = one
    for axis in range(axes):
        low, high, row = frame[0, axis], frame[1, axis], position[axis]
        for path in range(paths):
            counted[path] *= one if (row[path] >= low) & (row[path] <= high) else zero
    for axis in range(axes):
        row = position[axis]
        for path in range(paths):
            row[path] = row[path] if counted[path] > zero else np.float32(np.inf)
    total = 0.0
    for path in range(paths):
        total += counted[path]
    sums[0, -1] += total

    for target in range(len(targets)):
        row, linear, absolute, square = targets[target], 0.0, 0.0, 0.0
        for path in range(paths):
            row[path] = row[path] if counted[path] > zero else zero
            value = np.float64(row[path])
            linear, absolute, square = linear + value, absolute + abs(value), square + value * value
        sums[0, target] += linear
        sums[1, target] += absolute
        sums[2, target] += square

    for noise in range(len(ceilings)):
        for path in range(paths):
            size[path] = zero
        for axis in range(axes):
            mean, unit = frame[2, axis], frame[3, axis]
            row, tangent, weight = position[axis], tangents[noise * axes + axis], ceilings[noise]
            for path in range(paths):
                distance, length = (row[path] - mean) * unit, tangent[path] * unit * weight
                size[path] += length * length / (one + distance * distance)
        long = 0
        for path in range(paths):
            long += (size[path] > one) & (counted[path] > zero)
        sums[1, -1] += long
        for target in range(len(targets) if long else 0):
            if owners[target] == noise:
                row = targets[target]
                for path in range(paths):
                    row[path] /= np.sqrt(size[path]) if size[path] > one else one

    for target in range(len(targets)):
        row, square = targets[target], 0.0
        for path in range(paths):
            square += np.float64(row[path]) * row[path]
        sums[3, target] += square
