"""Trying a callable when the model is made: to refuse it then, or to learn how to call it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.errors import InputError
from torchfpk.model import values
from torchfpk.model.callables.adapter import Adapter
from torchfpk.model.callables.operands import CastOperands, SideEffectCheck
from torchfpk.model.initial import points_near
from torchfpk.problem import Drift, Mixture

_PROBE_SHAPE = (9, 5)


def read_drift(
    function: Callable[..., Any], state: Sequence[str], start: Mixture, end: float
) -> Drift:
    """`function(t, *states)` in the form that the core calls."""
    call = f"drift(t, {', '.join(state)})"

    def entries(result: Any) -> list[Any]:
        return _sequence(result, len(state), f"{call} must return one entry per state")

    return _probe(function, entries, call, start, end)[0]


def read_sigma(
    function: Callable[..., Any], state: Sequence[str], start: Mixture, end: float
) -> tuple[Drift, int]:
    """`function(t, *states)` with its rows joined, and the number of noises."""
    call = f"sigma(t, {', '.join(state)})"

    def entries(result: Any) -> list[Any]:
        rows = _sequence(result, len(state), f"{call} must return one row per state")
        wanted = f"Each row of {call} must have one entry per noise"
        noises = len(_sequence(rows[0], None, wanted))
        return [item for row in rows for item in _sequence(row, noises, wanted)]

    adapter, count = _probe(function, entries, call, start, end)
    values.at_most(count // len(state), limits.NOISES, "noises")
    return adapter, count // len(state)


def _sequence(result: Any, length: int | None, wanted: str) -> list[Any]:
    if not isinstance(result, list | tuple):
        raise InputError(f"{wanted}, as a tuple or a list, not as a {type(result).__name__}.")
    if not result or (length is not None and len(result) != length):
        raise InputError(f"{wanted}: {length or 'at least 1'}, not {len(result)}.")
    return list(result)


def _probe(
    function: Callable[..., Any],
    entries: Callable[[Any], list[Any]],
    call: str,
    start: Mixture,
    end: float,
) -> tuple[Adapter, int]:
    """Call the function as the core will, near the start. Also returns the number of entries."""
    needs_cast = in_numpy = False

    def evaluate(t: Tensor, points: Sequence[Tensor]) -> list[Tensor]:
        nonlocal needs_cast, in_numpy
        arguments = [t.clone(), *(point.clone().requires_grad_().clone() for point in points)]
        changed = _guard(arguments)
        mode, check = CastOperands(points[0]), SideEffectCheck(call, arguments)
        try:
            with mode, check:
                result = function(*arguments)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{call} raised {type(error).__name__} at t = {t.flatten()[0]:g}: {error}\nIt is "
                "given the time and a tensor per state. Use torch operations that act element by "
                "element, with no NumPy, math or `if` on the states. What these make of the time "
                "must be a number, as from float(...), at every time of the run. A measured force "
                "is better given in `signals`."
            ) from error
        needs_cast |= mode.needed
        in_numpy |= check.in_numpy
        if changed():
            raise InputError(f"{call} changes an argument in place. Write x = x + 1, not x += 1.")
        return [_checked(item, points[0].shape, call) for item in entries(result)]

    with torch.inference_mode(False), torch.enable_grad():
        points = [torch.tensor(y, device="cpu") for y in points_near(start, _PROBE_SHAPE)]
        times = torch.linspace(0, end, _PROBE_SHAPE[0], dtype=torch.float64, device="cpu")
        together = evaluate(times[0], points)
        _require_elementwise(together, evaluate(times[0], [y[1, 2:4] for y in points]), call)
        in_turn = [evaluate(now, [y[k] for y in points]) for k, now in enumerate(times)]
        try:
            at_once = evaluate(times[:, None], points)
            one_time = not all(map(_agree, at_once, map(torch.stack, zip(*in_turn, strict=True))))
        except InputError:
            one_time = True
        one_time |= in_numpy  # which cannot read a time on another device
        # A tensor that it holds in float64 shows only beside states of another type, and some
        # operations refuse a time in float64 beside them.
        single = [y.float() for y in points]
        evaluate(times[0].float(), single)
        adapter = Adapter(function, entries, call, end, needs_cast, one_time)
        try:
            adapter(times[:, None], single)
        except RuntimeError:
            adapter = Adapter(function, entries, call, end, True, one_time)
    return adapter, len(together)


def _guard(tensors: Sequence[Tensor]) -> Callable[[], bool]:
    """A test, to be made once, of whether any of these has been written to since now.

    Autograd refuses a saved tensor that was, even through a view or with the same values.
    """
    weight = torch.ones((), device="cpu", requires_grad=True)
    total = torch.stack([(weight * tensor).sum() for tensor in tensors]).sum()

    def changed() -> bool:
        try:
            torch.autograd.grad(total, weight)
        except RuntimeError:
            return True
        return False

    return changed


def _agree(first: Tensor, second: Tensor) -> bool:
    scale = first.nan_to_num(0, 0, 0).abs().max().item()
    return torch.allclose(first, second, atol=1e-6 * scale, equal_nan=True)


def _require_elementwise(together: Sequence[Tensor], alone: Sequence[Tensor], call: str) -> None:
    """`alone` are the entries at the part [1, 2:4] of the points of `together`."""
    for index, (whole, part) in enumerate(zip(together, alone, strict=True)):
        if not torch.isfinite(whole).all():
            raise InputError(f"Entry {index} of {call} is not finite near the start. Check both.")
        if not torch.allclose(whole[1, 2:4], part, atol=1e-6 * whole.abs().max().item()):
            raise InputError(
                f"Entry {index} of {call} does not act element by element. Remove sums, means, "
                "indexing and random numbers from it."
            )
        if not whole.requires_grad and whole.min() != whole.max():
            raise InputError(
                f"Entry {index} of {call} cannot be differentiated by autograd. Remove detach, "
                "NumPy and comparisons from it; for a switch use tanh(x/eps)."
            )


def _checked(item: Any, shape: Sequence[int], call: str) -> Tensor:
    if not isinstance(item, Tensor):
        number = item.item() if isinstance(item, np.ndarray) and not item.ndim else item
        if not isinstance(number, int | float | np.integer | np.floating):
            raise InputError(f"{call} must return tensors or numbers, not {values.shown(item)}.")
        item = torch.tensor(float(item), dtype=torch.float64, device="cpu")
    if not item.is_floating_point():
        raise InputError(f"{call} must return real floating-point tensors, not {item.dtype}.")
    try:
        return item.to("cpu", torch.float64).broadcast_to(tuple(shape))
    except RuntimeError:
        raise InputError(
            f"{call} returned the shape {tuple(item.shape)} for states of shape {tuple(shape)}. "
            "It must act element by element."
        ) from None
