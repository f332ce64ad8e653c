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
    """L as one convolution, with a channel per term. Beside a wall, L is not one."""
    if any(any(axis.walls) for axis in axes):
        return matrix_form(stencil, axes, like)
    kernel = _outer_products([[stencil.weights(m) for m in range(3)]] * len(axes), like)[None]
    convolve = functional.conv1d if len(axes) == 1 else functional.conv2d
    zeros = [stencil.half_width * (not axis.periodic) for axis in axes]
    wrapped = [stencil.half_width - width for width in zeros[::-1] for _ in range(2)]

    def apply(c: Tensor, p: Tensor) -> Tensor:
        products = (c * p)[None]
        if any(wrapped):
            products = functional.pad(products, wrapped, "circular")
        return convolve(products, kernel, padding=zeros)[0, 0]

    return apply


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
