"""A linear map that acts on fields along one axis and then along the other."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from torchfpk.compiled.separable import CompiledSeparable
from torchfpk.runtime import backend

Map = Callable[[Tensor], Tensor]


def along_every(matrices: Sequence[np.ndarray], like: Tensor) -> Map:
    """With a matrix per axis: each of the fields (fields, *points), acted on along every axis."""
    if len(matrices) == 1:
        return partial(linear, weight=like.new_tensor(matrices[0]))
    first, second = matrices
    return separable(first.T[None], second.T[None], like, False)


def along_each(matrices: Sequence[np.ndarray], like: Tensor) -> Map:
    """The same, with the i-th of the fields (axes, *points) acted on along the i-th axis alone."""
    if len(matrices) == 1:
        return along_every(matrices, like)
    first, second = matrices
    pairs = [first.T, np.eye(len(first))], [np.eye(len(second)), second.T]
    return separable(np.array(pairs[0]), np.array(pairs[1]), like, False)


def separable(first: np.ndarray, second: np.ndarray, like: Tensor, summed: bool) -> Map:
    """From fields F (fields, rows, columns) to first^T F second, or to its sum over the fields.

    `first` and `second` each hold a matrix per field, or one for all.
    """
    x, y = (torch.from_numpy(np.ascontiguousarray(each)).to(like) for each in (first, second))
    if backend.compiled("coefficients", like.is_cpu and CompiledSeparable.suits(x, y), True):
        return CompiledSeparable(x, y, summed)
    if summed:
        return lambda fields: (x.mT @ (fields @ y)).sum(0)
    return lambda fields: x.mT @ (fields @ y)
