"""The right-hand side of the equation, as central differences of coefficient times density.

    L p = sum over TERMS (m, n) of  d^m/dx^m d^n/dy^n (c_mn p)

Lengths are in cells. The density is zero outside the nodes. A difference stencil sums to zero, so
it only moves mass between nodes, or across the edge, where `leak` accounts for it.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import cache
from math import factorial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

ORDERS = (2, 4, 6, 8, 10, 12)
TERMS = ((1, 0), (2, 0), (1, 1), (0, 1), (0, 2), (0, 0))
_MATRIX_POINTS = 600  # up to here, on a CPU, dense products beat conv2d's overhead

Operator = Callable[[Tensor, Tensor], Tensor]
"""L p from coefficients (terms, n1, n2) and p (n1, n2). The next call may overwrite the answer."""


@cache
def weights(derivative: int, order: int) -> np.ndarray:
    """The central stencil for derivative 0, 1 or 2, on offsets -order/2 to order/2."""
    half = order // 2
    if derivative == 0:
        return np.eye(order + 1)[half]
    right = [
        Fraction(
            (-1) ** (k + 1) * derivative * factorial(half) ** 2,
            k**derivative * factorial(half - k) * factorial(half + k),
        )
        for k in range(1, half + 1)
    ]
    left = [(-1) ** derivative * weight for weight in reversed(right)]
    return np.array([*left, -sum(left) - sum(right), *right], dtype=float)


def matrix(derivative: int, order: int, points: int) -> np.ndarray:
    """The same stencil as a banded matrix."""
    stencil = weights(derivative, order)
    return np.sum([w * np.eye(points, k=k - order // 2) for k, w in enumerate(stencil)], axis=0)


def symbol_peak(derivative: int, order: int) -> float:
    """The most that a stencil multiplies any wave by."""
    return float(np.abs(np.fft.rfft(weights(derivative, order), 1024)).max())


def term_coefficients(drift: Tensor, diffusion: Tensor) -> Tensor:
    """c_mn from a (2, n1, n2) and (b_11, b_12 + b_21, b_22), for the order of TERMS.

    Zero padding lets through only half of what the drift carries out of the box, and reflects
    the rest as a sawtooth. The last term takes that other half from the outermost nodes.
    """
    sink = torch.zeros_like(drift[0])
    sink[0] += drift[0, 0].clamp_max(0)
    sink[-1] -= drift[0, -1].clamp_min(0)
    sink[:, 0] += drift[1, :, 0].clamp_max(0)
    sink[:, -1] -= drift[1, :, -1].clamp_min(0)
    return torch.stack([-drift[0], diffusion[0], diffusion[1], -drift[1], diffusion[2], sink / 2])


def leak(order: int, like: Tensor) -> Tensor:
    """Weights w (terms, n1, n2) such that mass leaves at the rate sum(w c p)."""

    def column_sums(derivative: int, points: int) -> np.ndarray:
        sums = matrix(derivative, order, points).sum(0)
        return np.where(np.abs(sums) < 1e-13, 0.0, sums)

    rows, columns = like.shape
    return like.new_tensor(
        np.array([-np.outer(column_sums(m, rows), column_sums(n, columns)) for m, n in TERMS])
    )


def convolution_form(order: int, like: Tensor) -> Operator:
    """L as one conv2d, with a channel per term."""
    kernel = like.new_tensor(
        np.array([[np.outer(weights(m, order), weights(n, order)) for m, n in TERMS]])
    )
    return lambda c, p: functional.conv2d((c * p)[None], kernel, padding=order // 2)[0, 0]


def matrix_form(order: int, like: Tensor) -> Operator:
    """L as products with the stencils' matrices, from the left along x and the right along y."""
    rows, columns = like.shape
    left = {m: like.new_tensor(matrix(m, order, rows)) for m in (1, 2)}
    right = {n: like.new_tensor(matrix(n, order, columns).T.copy()) for n in (1, 2)}
    products = like.new_empty(len(TERMS), rows, columns)
    term = dict(zip(TERMS, products, strict=True))
    # First gather along x, into the term with the same n and no x derivative; then along y.
    plan = [(term[0, n], left[m], term[m, n]) for m, n in TERMS if m]
    plan += [(term[0, 0], term[0, n], right[n]) for n in right]

    def apply(c: Tensor, p: Tensor) -> Tensor:
        torch.mul(c, p, out=products)
        for total, first, second in plan:
            total.addmm_(first, second)
        return term[0, 0]

    return apply


FORMS = {"conv": convolution_form, "matrix": matrix_form}


def make_operator(form: str, order: int, like: Tensor) -> Operator:
    """The operator for densities such as `like`. `auto` picks the form by the grid's size."""
    if form == "auto":
        form = "matrix" if max(like.shape) <= _MATRIX_POINTS else "conv"
    return FORMS[form](order, like)
