"""The right-hand side of the equation, as central differences of coefficient times density.

    L p = sum over TERMS (m, n) of  d^m/dx^m d^n/dy^n (c_mn p)

Lengths are in cells. A difference stencil sums to zero, so it only moves mass between nodes, or
across an absorbing edge, where `leak` accounts for it.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchfpk.compiled.pointwise import pointwise
from torchfpk.solver.boundary import Axis
from torchfpk.solver.stencil import Stencil

TERMS: dict[int, tuple[tuple[int, ...], ...]] = {
    1: ((1,), (2,), (0,)),
    2: ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (0, 0)),
}
"""For one axis and for two: the derivatives of the drift, the diffusion, and the edges' sink."""

Operator = Callable[[Tensor, Tensor], Tensor]
"""L p from coefficients (terms, *points) and p. The next call may overwrite the answer."""


def absorption(stencil: Stencil, axes: Sequence[Axis], like: Tensor) -> Tensor:
    """The inward normal at the absorbing edges, (axes, *points), times a rate of absorption.

    With zero padding alone, what the drift carries to an edge comes back as a sawtooth. The last
    term takes it from the outermost nodes, at this rate times the outward speed. The least is
    reflected when the rate is the first difference's weight for the nearest neighbour.
    """
    normal = np.zeros((len(axes), *like.shape))
    for i, axis in enumerate(axes):
        across = normal[i].swapaxes(0, i)
        across[0], across[-1] = axis.absorbing[0], -int(axis.absorbing[1])
    return like.new_tensor(normal * stencil.weights(1)[stencil.half_width + 1])


@pointwise
def term_coefficients(drift: list[Any], diffusion: list[Any], absorbing: list[Any]) -> list[Any]:
    """c from a, from b_11 or (b_11, b_12 + b_21, b_22), and from `absorption`."""
    sink = sum((a * inward).clamp_max(0) for a, inward in zip(drift, absorbing, strict=True))
    return [*(-a for a in drift), *diffusion, sink]


def leak(stencil: Stencil, axes: Sequence[Axis], like: Tensor) -> Tensor:
    """Weights w (terms, *points) such that mass leaves at the rate sum(w c p)."""
    sums = [[stencil.matrix(m, axis).sum(0) for m in range(3)] for axis in axes]
    return -_outer_products(sums, like)


def _outer_products(factors: Sequence[Sequence[np.ndarray]], like: Tensor) -> Tensor:
    """For each term, the outer product over the axes of the factor for its derivative."""
    chosen = ([along[m] for along, m in zip(factors, t, strict=True)] for t in TERMS[len(factors)])
    return like.new_tensor(np.array([reduce(np.outer, vectors) for vectors in chosen]))


def convolution_form(stencil: Stencil, axes: Sequence[Axis], like: Tensor) -> Operator:
    """L as convolutions along one axis at a time. Beside a wall, a difference is not one."""
    if any(any(axis.walls) for axis in axes):
        return matrix_form(stencil, axes, like)
    # One axis is a single row.
    orders = [(0, *term)[-2:] for term in TERMS[len(axes)]]
    along_x = {m: _difference(stencil, m, axes[0], 0, like) for m in (1, 2)}
    along_y = {n: _difference(stencil, n, axes[-1], 1, like) for n in (1, 2)}

    def apply(c: Tensor, p: Tensor) -> Tensor:
        term = dict(zip(orders, (c * p).view(len(orders), 1, 1, -1, p.shape[-1]), strict=True))
        # First gather along x, into the term with the same n and no x derivative; then along y.
        for m, n in orders:
            if m:
                term[0, n] += along_x[m](term[m, n])
        return (term[0, 0] + along_y[1](term[0, 1]) + along_y[2](term[0, 2])).view(p.shape)

    return apply


def _difference(
    stencil: Stencil, derivative: int, axis: Axis, along: int, like: Tensor
) -> Callable[[Tensor], Tensor]:
    """One difference of a field (1, 1, rows, columns), down the rows (0) or along them (1)."""
    kernel = like.new_tensor(stencil.weights(derivative))[None, None].unsqueeze(3 - along)
    rows, columns = (size // 2 for size in kernel.shape[2:])
    if not axis.periodic:
        return lambda field: functional.conv2d(field, kernel, padding=(rows, columns))
    around = (columns, columns, rows, rows)
    return lambda field: functional.conv2d(functional.pad(field, around, "circular"), kernel)


def matrix_form(stencil: Stencil, axes: Sequence[Axis], like: Tensor) -> Operator:
    """L as products with the stencils' matrices: from the left along x, the right along y."""
    terms = TERMS[len(axes)]
    products = like.new_empty(len(terms), *like.shape)
    # One axis is a single row.
    rows = products.view(len(terms), -1, like.shape[-1])
    term = {(0, *orders)[-2:]: row for orders, row in zip(terms, rows, strict=True)}
    left = {m: like.new_tensor(stencil.matrix(m, axes[0])) for m in (1, 2)}
    right = {n: like.new_tensor(stencil.matrix(n, axes[-1]).T.copy()) for n in (1, 2)}
    # First gather along x, into the term with the same n and no x derivative; then along y.
    plan = [(term[0, n].addmm_, left[m], term[m, n]) for m, n in term if m]
    plan += [(term[0, 0].addmm_, term[0, n], right[n]) for n in right]
    total = products[-1]

    def apply(c: Tensor, p: Tensor) -> Tensor:
        torch.mul(c, p, out=products)
        for add_product, first, second in plan:
            add_product(first, second)
        return total

    return apply


FORMS = {"matrix": matrix_form, "conv": convolution_form}
