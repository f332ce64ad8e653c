"""`integrators.advance` with the operator of `operator.py`, as one compiled loop for the CPU.

Fields are flat, with zeros between their rows and around them, so that each pass is one long loop
that vectorises. The few entries by which a wall or a periodic axis differs from such zero padding
are added afterwards. One axis is a single row.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from torch import Tensor

from torchfpk.runtime import jit
from torchfpk.solver.boundary import Axis
from torchfpk.solver.integrators import TINY, Integrator
from torchfpk.solver.operator import TERMS
from torchfpk.solver.stencil import Stencil


class CompiledAdvance:
    """Called as `advance` is, with the terms' coefficients in place of the operator."""

    def __init__(
        self, stencil: Stencil, axes: Sequence[Axis], method: Integrator, like: Tensor
    ) -> None:
        reach, (rows, columns) = stencil.half_width, (1, *like.shape)[-2:]
        width = 8 * -(-(columns + reach) // 8)
        terms, _, fields = padded = like.new_zeros(3, 6, rows + 2 * reach, width)
        self._terms = terms[:, reach:-reach, :columns]
        self._places = [TERMS[2].index((0, *orders)[-2:]) for orders in TERMS[len(axes)]]
        self._density, self._acted_on = fields[:2, reach:-reach, :columns].view(2, *like.shape)
        flat = padded.flatten(2).numpy()
        self._ratios = np.array([*reversed(method.ratios), 1.0])
        self._factors, self._steps = self._ratios.astype(flat.dtype), np.zeros(1, np.int64)
        ends = [_ends(stencil, axis) for axis in (Axis(1), *axes)[-2:]]
        kernel = _kernel(stencil, flat.dtype)
        self._run = kernel.bind(*flat, self._factors, self._steps, rows, columns, width, *ends)

    def __call__(
        self, terms: Tensor, density: Tensor, dt: float, steps: int
    ) -> tuple[Tensor, Tensor]:
        if density.ndim == 2:
            self._terms.copy_(terms)
        else:
            self._terms[self._places, 0] = terms
        self._density.copy_(density)
        self._acted_on.zero_()
        self._factors[:] = dt * self._ratios
        # Ctrl-C is only seen between calls.
        burst = max(1, 2**24 // density.numel())
        for done in range(0, steps, burst):
            self._steps[0] = min(burst, steps - done)
            self._run()
        return self._density.clone(), self._acted_on


def _ends(stencil: Stencil, axis: Axis) -> np.ndarray:
    """What zero padding misses: rows of a node, a source, and the weights of both differences."""
    missed = np.array(
        [stencil.matrix(m, axis) - stencil.matrix(m, Axis(axis.points)) for m in (1, 2)]
    )
    nodes, sources = np.nonzero(missed.any(0))
    return np.column_stack([nodes, sources, *missed[:, nodes, sources]]).astype(float, order="C")


def _add_ends(
    total: np.ndarray,
    field: np.ndarray,
    ends: np.ndarray,
    derivative: int,
    start: int,
    along: int,
    across: int,
    lines: int,
) -> None:
    """Add `_ends` on every line. `along` and `across` are the strides in the flat fields."""
    for entry in ends:
        node, source = start + int(entry[0]) * along, start + int(entry[1]) * along
        weight = entry[1 + derivative]
        for line in range(0, lines * across, across):
            total[np.uint64(node + line)] += weight * field[np.uint64(source + line)]


def _at(field: np.ndarray, index: int) -> float:
    """An unsigned index needs no test for a negative one, which would stop the vectoriser."""
    return field[np.uint64(index)]


@cache
def _kernel(stencil: Stencil, dtype: np.dtype) -> jit.Kernel:
    reach, real = stencil.half_width, dtype.type
    first, second = (stencil.weights(m)[reach:].astype(dtype) for m in (1, 2))
    near, tiny, zero = stencil.order // 2, real(TINY), real(0)

    def slope(field: np.ndarray, i: int, stride: int) -> float:
        total = first[1] * (_at(field, i + stride) - _at(field, i - stride))
        for k in range(2, near + 1):
            total += first[k] * (_at(field, i + k * stride) - _at(field, i - k * stride))
        return total

    def curvature(field: np.ndarray, i: int, stride: int) -> float:
        total = second[0] * _at(field, i)
        for k in range(1, reach + 1):
            total += second[k] * (_at(field, i + k * stride) + _at(field, i - k * stride))
        return total

    def steps_of_an_interval(
        terms: np.ndarray,
        products: np.ndarray,
        fields: np.ndarray,
        factors: np.ndarray,
        steps: np.ndarray,
        rows: int,
        columns: int,
        width: int,
        ends_x: np.ndarray,
        ends_y: np.ndarray,
    ) -> None:
        density, acted_on, stage = fields[0], fields[1], fields[2]
        x, y, xx, xy, yy = products[0], products[1], products[2], products[3], products[4]
        change = products[5]
        start, stop = reach * width, (reach + rows) * width
        nodes = range(np.uint64(start), np.uint64(stop))
        for _ in range(steps[0]):
            for number, factor in enumerate(factors):
                latest = stage if number else density
                for term in range(6):
                    coefficient, product = terms[term], products[term]
                    for j in nodes:
                        product[j] = coefficient[j] * latest[j]
                for i in range(start, stop):
                    x[np.uint64(i)] += slope(xy, i, 1)
                _add_ends(x, xy, ends_y, 1, start, 1, width, rows)
                for i in range(start, stop):
                    change[np.uint64(i)] += slope(y, i, 1) + curvature(yy, i, 1)
                for i in range(start, stop):
                    change[np.uint64(i)] += slope(x, i, width) + curvature(xx, i, width)
                _add_ends(change, y, ends_y, 1, start, 1, width, rows)
                _add_ends(change, yy, ends_y, 2, start, 1, width, rows)
                _add_ends(change, x, ends_x, 1, start, width, 1, columns)
                _add_ends(change, xx, ends_x, 2, start, width, 1, columns)
                if number < len(factors) - 1:
                    for j in nodes:
                        stage[j] = density[j] + factor * change[j]
                else:
                    for j in nodes:
                        acted_on[j] += factor * latest[j]
                    for j in nodes:
                        value = density[j] + factor * change[j]
                        density[j] = zero if abs(value) <= tiny else value

    return jit.Kernel(steps_of_an_interval)
