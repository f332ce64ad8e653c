"""Finding what autograd cannot see in a system's functions."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfpk.expressions.algebra import Call, Product, Sum
from torchfpk.expressions.trees import states_in, walk
from torchfpk.paths.derivatives import Function, differentiate, filled, functions, trees
from torchfpk.paths.rates import round_off
from torchfpk.problem import System


def hidden_slope(system: System, times: Tensor, states: Sequence[Tensor]) -> str:
    """What to say if a function changes in a way which its derivative does not show, or else "".

    The tangent is built from derivatives, so a jump (v/abs(v), torch.sign) or a value that was
    detached from autograd would give a wrong density that looks right.
    """
    labels = ["The drift of", *(["sigma of"] * len(system.noises))]
    columns, floors = trees(system), round_off(system, float(times[-1]), states)
    for k, (label, function) in enumerate(zip(labels, functions(system), strict=True)):
        rows = [i for i in range(len(system.names)) if not columns or _divides(columns[k][i])]
        for row, fault in _slope_faults(function, {i: floors[k, i] for i in rows}, times, states):
            return f"{label} '{system.names[row]}' {fault}"
    return ""


def _divides(tree: Sum) -> bool:
    """Without a quotient, a tree can jump only by a function that the model has reported."""
    return any(
        (isinstance(node, Product) and any(e < 0 and states_in(n) for n, e in node.factors))
        or (isinstance(node, Call) and node.name in ("pow", "tan", "log"))
        for node in walk(tree)
    )


_JUMP = (
    "jumps as the state changes. The tangent cannot see a jump, so the density would be wrong. "
    "Use a smooth form: tanh(v/eps) for sign(v), or (1 + tanh(v/eps))/2 for a step. Or keep "
    "the jump and use solver=paths, which needs no tangent."
)
_DETACHED = (
    "changes with the state, but its derivative by autograd does not match. Write it with "
    "torch operations only: no .detach(), .item(), numpy, round or floor."
)


def _slope_faults(
    function: Function, rows: dict[int, float], times: Tensor, visited: Sequence[Tensor]
) -> list[tuple[int, str]]:
    """Zoom in on the worst mismatch of differences and derivatives along lines between states.

    `rows` holds the entries to look at, each with a change that counts as none.
    """
    if not rows:
        return []
    times = times[1::4, :, None]
    starts = [y[1::4, :4, None] for y in visited]
    spans = [y[1::4, -4:, None] - y[1::4, :4, None] for y in visited]
    starts = [y - span for y, span in zip(starts, spans, strict=True)]
    spans = [3 * span for span in spans]
    pieces = 32
    ticks = torch.linspace(0, 1, pieces + 1, dtype=times.dtype, device=times.device)

    def changes(row: int, low: Tensor, width: float) -> tuple[Tensor, Tensor, Tensor]:
        """An entry's values on a part of each line, its differences, and those unexplained."""
        states: Sequence[Tensor] = [
            y + span * (low + width * ticks) for y, span in zip(starts, spans, strict=True)
        ]
        entries, jacobian = differentiate(function, times, states)
        values = filled(entries[row], states[0])
        slope = torch.zeros_like(values)
        for (i, j), derivative in jacobian.items():
            slope += derivative * spans[j] * width / pieces if i == row else 0
        steps = values.diff()
        unexplained = steps - (slope[..., 1:] + slope[..., :-1]) / 2
        return values, steps.abs().nan_to_num(0, 0), unexplained.abs().nan_to_num(0, 0)

    faults = []
    for row, entry in enumerate(function(times, starts)):
        if row not in rows or not isinstance(entry, Tensor):
            continue
        low, width = torch.zeros_like(starts[0]), 1.0
        history = []
        for _ in range(6):
            values, steps, unexplained = changes(row, low, width)
            history.append((values, steps, unexplained))
            width /= pieces
            low = low + width * unexplained.argmax(-1, keepdim=True)
        size = history[0][0].abs().nan_to_num(0, 0).median() + history[0][1].median()
        # A jump keeps its size under the zoom; anything continuous shrinks, and a pole grows.
        earlier, last = (steps.amax(-1) for _, steps, _ in history[-3::2])
        seen = last > 1e-5 * size + rows[row]
        _, steps, unexplained = changes(row, torch.full_like(low, 0.4), pieces**-2)
        mismatched = unexplained.sum(-1) > 0.01 * steps.sum(-1) + 1e-11 * size + rows[row]
        if bool((seen & (last > 0.7 * earlier) & (last < 1.5 * earlier)).any()):
            faults.append((row, _JUMP))
        elif float(mismatched.double().mean()) > 0.5:
            faults.append((row, _DETACHED))
    return faults
