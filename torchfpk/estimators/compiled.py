"""The loops over a chunk's paths, for a CPU. Each does what the torch form at its caller does."""

import math

import numpy as np
from torch import Tensor

from torchfpk.compiled import jit
from torchfpk.runtime import backend

_REPAYS = 2048  # paths in a chunk; with fewer, the torch form is a small part of any run
_ZERO, _ONE = np.float32(0), np.float32(1)  # a plain float would widen the arithmetic


def chosen(position: Tensor) -> bool:
    """Whether the paths at these positions (records, d, paths) go through the loops here."""
    return backend.compiled("estimator", position.is_cpu, position.shape[2] >= _REPAYS)


def _find_bins(index: np.ndarray, position: np.ndarray, axes: np.ndarray) -> None:
    """`_bin_index`, with -1 for a path that does not count.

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


def _add_rows(sums: np.ndarray, index: np.ndarray, values: np.ndarray) -> None:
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
    for record in range(len(sums)):
        _find_bins(index, position[record], axes)
        _count(sums[record, 0], index)
        _add_rows(sums[record], index, values[record])


@jit.Kernel
def add_to_cells(
    sums: np.ndarray,
    frames: np.ndarray,
    side: int,
    first: int,
    held_out: int,
    position: np.ndarray,
    values: np.ndarray,
    index: np.ndarray,
) -> None:
    """`Cells.add`. A frame holds the low ends and the cells per unit, and `index` is scratch."""
    axes = position.shape[1]
    for record in range(len(sums)):
        for path in range(len(index)):
            index[path] = 0
        for path in range(-first % held_out, len(index), held_out):
            index[path] = 1
        for axis in range(axes):
            low, density = frames[record, 0, axis], frames[record, 1, axis]
            row = position[record, axis]
            for path in range(len(index)):
                along = np.floor(min(max((row[path] - low) * density, 0.0), side - 1.0))
                counts = (abs(row[path]) < math.inf) & (index[path] >= 0)
                index[path] = index[path] * side + along if counts else -1.0
        _count(sums[record, 0], index)
        _add_rows(sums[record][: 1 + axes], index, position[record])
        _add_rows(sums[record], index, values[record])


@jit.Kernel
def truncate(
    sums: np.ndarray,
    frames: np.ndarray,
    inverses: np.ndarray,
    owners: np.ndarray,
    position: np.ndarray,
    targets: np.ndarray,
    tangents: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """`Truncation.add`, in place. It describes the arguments."""
    counted, size = scratch[0], scratch[1]
    for record in range(len(sums)):
        total, frame, place, values = (
            sums[record],
            frames[record],
            position[record],
            targets[record],
        )
        total[0, -1] += _select(counted, place, frame)
        for target in range(len(values)):
            row, linear, absolute, square = values[target], 0.0, 0.0, 0.0
            for path in range(len(row)):
                row[path] = row[path] if counted[path] > _ZERO else _ZERO
                value = np.float64(row[path])
                linear, absolute = linear + value, absolute + abs(value)
                square += value * value
            total[0, target] += linear
            total[1, target] += absolute
            total[2, target] += square
        for noise in range(inverses.shape[1]):
            tangent = tangents[record][noise * len(place) :]
            long = _measure(size, counted, place, tangent, frame, inverses[record, noise])
            total[1, -1] += long
            for target in range(len(values)):
                if long and owners[target] == noise:
                    row = values[target]
                    for path in range(len(row)):
                        row[path] /= np.sqrt(size[path]) if size[path] > _ONE else _ONE
        for target in range(len(values)):
            row, square = values[target], 0.0
            for path in range(len(row)):
                square += np.float64(row[path]) * row[path]
            total[3, target] += square


def _select(counted: np.ndarray, position: np.ndarray, frame: np.ndarray) -> int:
    """Mark the paths within reach, send the others to infinity, and count the first."""
    for path in range(len(counted)):
        counted[path] = _ONE
    for axis in range(len(position)):
        low, high, row = frame[0, axis], frame[1, axis], position[axis]
        for path in range(len(counted)):
            counted[path] *= _ONE if (row[path] >= low) & (row[path] <= high) else _ZERO
    for axis in range(len(position)):
        row = position[axis]
        for path in range(len(counted)):
            row[path] = row[path] if counted[path] > _ZERO else np.float32(np.inf)
    count = 0
    for path in range(len(counted)):
        count += counted[path] > _ZERO
    return count


def _measure(
    size: np.ndarray,
    counted: np.ndarray,
    position: np.ndarray,
    tangent: np.ndarray,
    frame: np.ndarray,
    inverse: float,
) -> int:
    """The square of each tangent over the ceiling, and how many are above it."""
    for path in range(len(size)):
        size[path] = _ZERO
    for axis in range(len(position)):
        mean, unit, row, along = frame[2, axis], frame[3, axis], position[axis], tangent[axis]
        for path in range(len(size)):
            distance, length = (row[path] - mean) * unit, along[path] * unit * inverse
            size[path] += length * length / (_ONE + distance * distance)
    long = 0
    for path in range(len(size)):
        long += (size[path] > _ONE) & (counted[path] > _ZERO)
    return long
