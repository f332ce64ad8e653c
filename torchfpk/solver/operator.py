"""The right-hand side of the equation, as central differences of coefficient times density.

    L p = sum over TERMS (m, n) of  d^m/dx^m d^n/dy^n (c_mn p)

Lengths are in cells. The density is zero outside the nodes. A difference stencil sums to zero, so
it only moves mass between nodes, or across the edge, where `leak` accounts for it.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchfpk.solver.stencil import Stencil

TERMS = ((1, 0), (2, 0), (1, 1), (0, 1), (0, 2), (0, 0))

Operator = Callable[[Tensor, Tensor], Tensor]
"""L p from coefficients (terms, n1, n2) and p (n1, n2). The next call may overwrite the answer."""


def term_coefficients(drift: Tensor, diffusion: Tensor, absorption: float) -> Tensor:
    """c_mn from a (2, n1, n2) and (b_11, b_12 + b_21, b_22), in the order of TERMS.

    With zero padding alone, what the drift carries to an edge comes back as a sawtooth. The last
    term takes it from the outermost nodes, at `absorption` times the outward speed. The least is
    reflected when that is the first difference's weight for the nearest neighbour.
    """
    sink = torch.zeros_like(drift[0])
    sink[0].add_(drift[0, 0].clamp_max(0), alpha=absorption)
    sink[-1].sub_(drift[0, -1].clamp_min(0), alpha=absorption)
    sink[:, 0].add_(drift[1, :, 0].clamp_max(0), alpha=absorption)
    sink[:, -1].sub_(drift[1, :, -1].clamp_min(0), alpha=absorption)
    return torch.stack([-drift[0], diffusion[0], diffusion[1], -drift[1], diffusion[2], sink])


def leak(stencil: Stencil, like: Tensor) -> Tensor:
    """Weights w (terms, n1, n2) such that mass leaves at the rate sum(w c p)."""
    rows, columns = ([stencil.matrix(m, n).sum(0) for m in range(3)] for n in like.shape)
    return like.new_tensor(np.array([-np.outer(rows[m], columns[n]) for m, n in TERMS]))


def convolution_form(stencil: Stencil, like: Tensor) -> Operator:
    """L as one conv2d, with a channel per term."""
    kernel = like.new_tensor(
        np.array([[np.outer(stencil.weights(m), stencil.weights(n)) for m, n in TERMS]])
    )
    return lambda c, p: functional.conv2d((c * p)[None], kernel, padding=stencil.half_width)[0, 0]


def matrix_form(stencil: Stencil, like: Tensor) -> Operator:
    """L as products with the stencils' matrices, from the left along x and the right along y."""
    rows, columns = like.shape
    left = {m: like.new_tensor(stencil.matrix(m, rows)) for m in (1, 2)}
    right = {n: like.new_tensor(stencil.matrix(n, columns).T.copy()) for n in (1, 2)}
    products = like.new_empty(len(TERMS), rows, columns)
    term = dict(zip(TERMS, products, strict=True))
    # First gather along x, into the term with the same n and no x derivative; then along y.
    plan = [(term[0, n].addmm_, left[m], term[m, n]) for m, n in TERMS if m]
    plan += [(term[0, 0].addmm_, term[0, n], right[n]) for n in right]
    total = term[0, 0]

    def apply(c: Tensor, p: Tensor) -> Tensor:
        torch.mul(c, p, out=products)
        for add_product, first, second in plan:
            add_product(first, second)
        return total

    return apply


FORMS = {"matrix": matrix_form, "conv": convolution_form}
