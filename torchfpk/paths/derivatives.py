"""Sparse Jacobians of a system's drift and sigma, by automatic differentiation."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfpk.expressions.algebra import Node, Sum
from torchfpk.expressions.trees import walk
from torchfpk.problem import Entry, System

Function = Callable[[Tensor, Sequence[Tensor]], Sequence[Entry]]
Jacobian = dict[tuple[int, int], Tensor]
"""d entry_i / d state_j under the key (i, j). A pair that is absent is zero everywhere."""


def is_zero(entry: object) -> bool:
    """Whether an entry is the constant zero."""
    return isinstance(entry, int | float) and entry == 0


def filled(entry: Entry, like: Tensor) -> Tensor:
    """An entry as a tensor with the shape of `like`."""
    return entry.expand_as(like) if isinstance(entry, Tensor) else torch.full_like(like, entry)


def sigma_column(system: System, noise: int) -> Function:
    """The column of sigma that one noise multiplies."""
    return lambda time, states: [row[noise] for row in system.sigma(time, states)]


def functions(system: System) -> list[Function]:
    """The drift, then each column of sigma."""
    return [system.drift, *(sigma_column(system, k) for k in range(len(system.noises)))]


def trees(system: System) -> list[tuple[Sum, ...]]:
    """The trees of `functions`, or none for callables."""
    given = system.expressions
    return [given.drift, *zip(*given.sigma, strict=True)] if given else []


def nodes(system: System) -> list[Node]:
    """Every node of `trees`."""
    return [node for column in trees(system) for tree in column for node in walk(tree)]


def differentiate(
    function: Function, time: Tensor, states: Sequence[Tensor]
) -> tuple[list[Entry], Jacobian]:
    """The entries of an element-wise function, and its Jacobian, at states of one shape.

    Each entry's own graph is walked once, so the cost is that of one product with the Jacobian
    unless entries share work.
    """
    jacobian: Jacobian = {}
    with torch.enable_grad():
        leaves = [state.detach().requires_grad_() for state in states]
        entries = list(function(time, leaves))
        for i, entry in enumerate(entries):
            if isinstance(entry, Tensor) and entry.requires_grad:
                whole = entry.expand_as(leaves[0]).sum()
                row = torch.autograd.grad(whole, leaves, allow_unused=True, retain_graph=True)
                jacobian |= {(i, j): slope for j, slope in enumerate(row) if slope is not None}
    return [e.detach() if isinstance(e, Tensor) else e for e in entries], jacobian


def dense(jacobian: Jacobian, states: Sequence[Tensor]) -> Tensor:
    """The Jacobian as matrices, (*shape, states, states)."""
    matrices = states[0].new_zeros(*states[0].shape, len(states), len(states))
    for (i, j), slope in jacobian.items():
        matrices[..., i, j] = slope
    return matrices
