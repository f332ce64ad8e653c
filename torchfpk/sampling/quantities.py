"""A model's quantities along paths."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.evaluation import entry
from torchfpk.expressions.trees import states_in
from torchfpk.paths.derivatives import filled


def along_paths(tree: Sum, times: Tensor, states: Mapping[int, Tensor]) -> Tensor:
    """(times, paths), from `times` (times, 1) and the tree's states by number, with at least one.

    It is worked out in float64, since a quantity such as 1 - cos(x) may cancel. On a path that is
    lost it is lost too: NaN beyond the domain, and infinite after an escape, upwards unless it is
    negative there.
    """
    like = next(iter(states.values()))
    used = {index: _guarded(states[index].double()) for index in states_in(tree)}
    spare = like.new_zeros((), dtype=torch.float64)
    arguments = [used.get(index, spare) for index in range(max(used, default=0) + 1)]
    value = filled(entry(tree)(times, arguments), spare.expand_as(like)).to(like.dtype)
    if math.isfinite(like.detach().sum()):  # a path is lost in all its states at once
        return value
    lost = torch.full_like(like, math.inf).masked_fill_(value < 0, -math.inf)
    return value.where(like.isfinite(), lost.masked_fill_(like.isnan(), math.nan))


def _guarded(state: Tensor) -> Tensor:
    """With no NaN in its gradient.

    Autograd multiplies an infinite slope, as of an amplitude at a start from rest, by the zero of a
    time that the loss does not use.
    """
    if state.requires_grad:
        state = state.view_as(state)
        state.register_hook(lambda slope: slope.masked_fill(slope.isnan(), 0.0))
    return state


def states_behind(shown: Sequence[int], size: int, trees: Sequence[Sum]) -> tuple[int, ...]:
    """The states to record for some of `size` states and of the quantities that follow them."""
    behind = ({k} if k < size else states_in(trees[k - size]) for k in shown)
    return tuple(sorted(set[int]().union(*behind))) or (0,)
