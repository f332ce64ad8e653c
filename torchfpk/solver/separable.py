"""A linear map that acts on fields along one axis and then along the other."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled.separable import CompiledSeparable
from torchfpk.runtime import backend


def separable(
    first: np.ndarray, second: np.ndarray, like: Tensor, summed: bool
) -> Callable[[Tensor], Tensor]:
    """From fields F (fields, rows, columns) to first^T F second, or to its sum over the fields.

    `first` and `second` each hold a matrix per field, or one for all.
    """
    x, y = (torch.from_numpy(np.ascontiguousarray(each)).to(like) for each in (first, second))
    if backend.compiled("coefficients", like.is_cpu and CompiledSeparable.suits(x, y), True):
        return CompiledSeparable(x, y, summed)
    if summed:
        return lambda fields: (x.mT @ (fields @ y)).sum(0)
    return lambda fields: x.mT @ (fields @ y)
