"""The drift and sigma of a model that gives them as torch callables, probed once up front."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfpk import limits
from torchfpk.errors import InputError
from torchfpk.model import values
from torchfpk.model.initial import points_near
from torchfpk.problem import Drift, Entry, Mixture

_PROBE_SHAPE = (3, 5)


def read_drift(function: Callable[..., Any], state: Sequence[str], start: Mixture) -> Drift:
    """`function(t, *states)` in the form that the core calls."""
    call = f"drift(t, {', '.join(state)})"

    def entries(result: Any) -> list[Any]:
        return _sequence(result, len(state), f"{call} must return one entry per state")

    _probe(function, entries, call, start)
    return lambda t, y: [_entry(item) for item in function(t, *y)]


def read_sigma(
    function: Callable[..., Any], state: Sequence[str], start: Mixture
) -> tuple[Drift, int]:
    """`function(t, *states)` with its rows joined, and the number of noises."""
    call = f"sigma(t, {', '.join(state)})"

    def entries(result: Any) -> list[Any]:
        rows = _sequence(result, len(state), f"{call} must return one row per state")
        wanted = f"Each row of {call} must have one entry per noise"
        noises = len(_sequence(rows[0], None, wanted))
        return [item for row in rows for item in _sequence(row, noises, wanted)]

    noises = _probe(function, entries, call, start) // len(state)
    values.at_most(noises, limits.NOISES, "noises")
    return lambda t, y: [_entry(item) for row in function(t, *y) for item in row], noises


def on_arrays(function: Drift, t: np.ndarray, states: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The entries of a function in the core's form, from arrays and as arrays of one shape."""
    shape = np.broadcast_shapes(*map(np.shape, (t, *states)))
    time, *y = (torch.tensor(a, dtype=torch.float64, device="cpu") for a in (t, *states))
    with torch.no_grad():
        return [np.broadcast_to(np.asarray(entry), shape) for entry in function(time, y)]


def _entry(item: Any) -> Entry:
    return item if isinstance(item, Tensor) else float(item)


def _sequence(result: Any, length: int | None, wanted: str) -> list[Any]:
    if not isinstance(result, list | tuple):
        raise InputError(f"{wanted}, as a tuple or a list, not as a {type(result).__name__}.")
    if not result or (length is not None and len(result) != length):
        raise InputError(f"{wanted}: {length or 'at least 1'}, not {len(result)}.")
    return list(result)


def _probe(
    function: Callable[..., Any], entries: Callable[[Any], list[Any]], call: str, start: Mixture
) -> int:
    """Call the function as the core will, near the start. Returns the number of entries."""

    def evaluate(points: Sequence[Tensor], shape: Sequence[int]) -> list[Tensor]:
        arguments = [torch.zeros((), dtype=torch.float64, device="cpu")]
        arguments += [point.clone().requires_grad_().clone() for point in points]
        versions = [argument._version for argument in arguments]
        try:
            result = function(*arguments)
        except Exception as error:
            raise InputError(
                f"{call} raised {type(error).__name__}: {error}\nIt is given the time and a "
                "tensor per state. Use torch operations that act element by element, with no "
                "NumPy, math or `if` on the states, and Python numbers for constants."
            ) from error
        if versions != [argument._version for argument in arguments]:
            raise InputError(f"{call} changes an argument in place. Write x = x + 1, not x += 1.")
        return [_checked(item, shape, call) for item in entries(result)]

    points = [torch.tensor(y, device="cpu") for y in points_near(start, _PROBE_SHAPE)]
    with torch.inference_mode(False), torch.enable_grad():
        together = evaluate(points, _PROBE_SHAPE)
        alone = evaluate([point[1, 2:4] for point in points], (2,))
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
    return len(together)


def _checked(item: Any, shape: Sequence[int], call: str) -> Tensor:
    if not isinstance(item, Tensor):
        constant = isinstance(item, int | float | np.integer | np.floating)
        if not constant:
            raise InputError(f"{call} must return tensors or numbers, not {values.shown(item)}.")
        item = torch.tensor(float(item), dtype=torch.float64, device="cpu")
    if not item.is_floating_point():
        raise InputError(f"{call} must return real floating-point tensors, not {item.dtype}.")
    try:
        return item.double().broadcast_to(tuple(shape))
    except RuntimeError:
        raise InputError(
            f"{call} returned the shape {tuple(item.shape)} for states of shape {tuple(shape)}. "
            "It must act element by element."
        ) from None
