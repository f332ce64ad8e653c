"""Arithmetic at each node of some fields, written once for torch and for one compiled pass.

On a small grid a torch operation spends most of its time in being called.
"""

from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import simd
from torchfpk.compiled.simd import LANES
from torchfpk.runtime import backend

Formula = Callable[..., Sequence[Any]]


def pointwise(formula: Formula) -> Callable[..., Tensor]:
    """A decorator. The formula may use what a `simd.Value` has, and returns a list of fields.

    It is called with stacks (fields, *points) of one dtype, then floats, then keywords, on which
    it may branch. It is given each stack as a list, and its answer is stacked.
    """

    @wraps(formula)
    def call(*arguments: Any, **fixed: Any) -> Tensor:
        stacks = [each for each in arguments if isinstance(each, Tensor)]
        like, numbers = stacks[0], arguments[len(stacks) :]
        nodes = like.numel() // len(like)
        if not backend.compiled("coefficients", like.is_cpu and nodes >= LANES, True):
            return torch.stack(list(formula(*map(list, stacks), *numbers, **fixed)))
        if any(s.dtype != like.dtype or s.shape[1:] != like.shape[1:] for s in stacks):
            raise ValueError(f"The fields of {formula.__name__} must be of one shape and dtype.")
        kernel, count = _kernel(formula, like.dtype, tuple(map(len, stacks)), len(numbers), **fixed)
        out = like.new_empty(count, *like.shape[1:])
        given = {f"stack{k}": stack.contiguous() for k, stack in enumerate(stacks)}
        kernel(out=out, nodes=nodes, numbers=np.array(numbers, f"f{like.dtype.itemsize}"), **given)
        return out

    return call


@cache
def _kernel(
    formula: Formula, dtype: torch.dtype, sizes: tuple[int, ...], scalars: int, **fixed: Any
) -> tuple[simd.CompiledFunction, int]:
    """And the number of fields that it writes."""
    program, kind = simd.Program(), simd.KINDS[dtype]
    stacks = {program.array(f"stack{k}", kind, LANES): size for k, size in enumerate(sizes)}
    out, nodes = program.array("out", kind, LANES), program.integer("nodes")
    given = program.array("numbers", kind)
    numbers = [given[k] for k in range(scalars)]
    for start in program.range(0, nodes, LANES):
        node = start.clamp_max(nodes - LANES)  # the last vector overlaps the one before
        fields = [[stack[nodes * k + node] for k in range(size)] for stack, size in stacks.items()]
        found = formula(*fields, *numbers, **fixed)
        for k, field in enumerate(found):
            out[nodes * k + node] = field
    return program.compile(), len(found)
