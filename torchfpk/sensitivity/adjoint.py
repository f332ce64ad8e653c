"""The gradient with respect to the tensors that a callable holds, by a backward pass in time.

The states are kept at every few moves. The moves between two of those are then taken again under
autograd, the last first, so the graph never holds more than a few.
"""

from collections.abc import Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from torchfpk.model.callables.operands import HeldTensors, Substitution
from torchfpk.paths.derivatives import functions
from torchfpk.paths.integration import Integration, TorchHeun
from torchfpk.paths.scheme import PathScheme
from torchfpk.problem import System

_SEGMENT = 8  # moves


def held_tensors(
    system: System, times: Tensor, point: Sequence[Tensor]
) -> tuple[list[Tensor], bool]:
    """Those that require a gradient, and that the drift or sigma reads at any of the times.

    Also returns whether it uses any of them in a way that autograd cannot follow.
    """
    if system.expressions:
        return [], False
    states = [value.expand(len(times), 2).clone() for value in point]
    with HeldTensors(states) as held:
        for function in (system.drift, system.sigma):
            function(times[:, None], states)
    found = list(held.found.values())
    # Compiled code, such as TorchScript's, hides its operands. Its graph shows their leaves.
    with torch.enable_grad(), Substitution(found, [each.detach() for each in found]):
        leaves = [state[:1].requires_grad_() for state in states]
        entries = [entry for each in functions(system) for entry in each(times[0], leaves)]
    hidden = [leaf for leaf in _leaves(entries) if not any(leaf is y for y in leaves)]
    return [*found, *hidden], held.switching


def _leaves(entries: Sequence[Tensor | float]) -> list[Tensor]:
    pending = [entry.grad_fn for entry in entries if isinstance(entry, Tensor)]
    seen = {}
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen[node] = getattr(node, "variable", None)
            pending += [following for following, _ in node.next_functions]
    return [leaf for leaf in seen.values() if leaf is not None]


def backward_pass(
    task: Integration, starts: Tensor, increments: Tensor, cotangent: Tensor, held: Sequence[Tensor]
) -> tuple[list[Tensor], int]:
    """The gradient of sum(cotangent * states), both (records, states, paths), for each of `held`.

    A path that is lost is left out. Also returns how many of those had a cotangent.
    """
    heun, rows = TorchHeun(task, starts.dtype, starts.device), task.rows.tolist()
    shares = PathScheme(task.system, task.edges).first_shares(starts[0])
    moves, size = range(0 if shares else 1, int(task.moves[-1]) + 1), len(starts)
    segments = [moves[first : first + _SEGMENT] for first in range(0, len(moves), _SEGMENT)]

    kept = starts.new_empty(len(segments) + 1, size + len(shares), starts.shape[1])
    kept[0] = torch.stack([*starts, *shares])
    for index, segment in enumerate(segments):
        state, shares = list(kept[index, :size]), list(kept[index, size:])
        for move in segment:
            _, state, shares = heun.step(move, state, shares, increments)
        kept[index + 1] = torch.stack([*state, *shares])
    finite = kept[-1].isfinite().all(0)
    if dropped := int((~finite).sum()):
        dropped = int(cotangent[..., ~finite].ne(0).flatten(0, 1).any(0).sum())
        kept, increments, cotangent = (each[..., finite] for each in (kept, increments, cotangent))

    # A tensor that was computed from others stands alone here; autograd takes it from there.
    own = [each if each.is_leaf else each.detach().requires_grad_() for each in held]
    alone = all(each.is_leaf for each in held)
    totals, adjoint = [torch.zeros_like(each) for each in held], torch.zeros_like(kept[0])
    for index in reversed(range(len(segments))):
        with torch.enable_grad():
            first = kept[index].clone().requires_grad_()
            state, shares, terms = list(first[:size]), list(first[size:]), []
            for move in segments[index]:
                with nullcontext() if alone else Substitution(held, own):
                    _, state, shares = heun.step(move, state, shares, increments)
                if rows[move] >= 0:
                    terms.append((torch.stack(state) * cotangent[rows[move]]).sum())
            value = sum(terms, (torch.stack([*state, *shares]) * adjoint).sum())
        adjoint, *parts = torch.autograd.grad(value, [first, *own], materialize_grads=True)
        totals = [total + part for total, part in zip(totals, parts, strict=True)]
    return totals, dropped
