"""A user's callable in the form that the core calls."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfpk.errors import InputError
from torchfpk.model.callables.operands import CastOperands
from torchfpk.problem import Drift, Entry


@dataclass(frozen=True)
class Adapter:
    """Calls `function(t, *states)`, and returns entries of the states' type and device."""

    function: Callable[..., Any]
    entries: Callable[[Any], list[Any]]  # from its result to a flat list
    call: str  # how a message names it
    end: float  # of the run
    needs_cast: bool  # whether it holds tensors that may disagree with the states
    one_time: bool  # whether it can take only one time at once, as `math.cos(t)` can

    def __call__(self, t: Tensor, y: Sequence[Tensor]) -> list[Entry]:
        # Without this, a module's parameters would tie a graph to every step of every path.
        traced = torch.is_grad_enabled() and any(state.requires_grad for state in y)
        with torch.set_grad_enabled(traced):
            if self.one_time:
                return self._time_by_time(t, y)
            return [
                item.to(y[0]) if isinstance(item, Tensor) else float(item)
                for item in self._result(t.to(y[0].device), y)
            ]

    def _result(self, t: Tensor, y: Sequence[Tensor]) -> list[Any]:
        with CastOperands(y[0]) if self.needs_cast else nullcontext():
            result = self.function(t, *y)
        return self.entries(result)

    def _at(self, t: Tensor, y: Sequence[Tensor]) -> list[Any]:
        try:
            return self._result(t, y)
        except (ArithmeticError, LookupError, ValueError) as error:
            raise InputError(
                f"{self.call} raised {type(error).__name__} at t = {float(t):.17g}: {error}\n"
                "It must be defined at every time of the run. Give a measured force as a signal: "
                "see `signals`."
            ) from error

    def _time_by_time(self, t: Tensor, y: Sequence[Tensor]) -> list[Entry]:
        """Every entry is a tensor, since the core takes a number to be constant in time."""
        like, times = y[0], t.detach().to("cpu", torch.float64)
        # The last step may pass the end by a rounding error, and a table may stop just there.
        times = times.masked_fill((times - self.end).abs() < 1e-12 * self.end, self.end)
        if not times.ndim:
            return [_tensor(item, like) for item in self._at(times, y)]
        shape = torch.broadcast_shapes(t.shape, *(state.shape for state in y))
        times = times.reshape((1,) * (len(shape) - t.ndim) + t.shape)
        along = [axis for axis, size in enumerate(times.shape) if size != 1]
        front = list(range(len(along)))
        lead = [shape[axis] for axis in along]
        rest = [size for axis, size in enumerate(shape) if axis not in along]
        slices = [
            state.expand(shape).movedim(along, front).reshape(math.prod(lead), *rest).unbind()
            for state in y
        ]
        found = [self._at(now, at) for now, *at in zip(times.flatten(), *slices, strict=True)]
        return [
            _stacked(items, like, rest).reshape(lead + rest).movedim(front, along)
            for items in zip(*found, strict=True)
        ]


def _tensor(item: Any, like: Tensor) -> Tensor:
    return item.to(like) if isinstance(item, Tensor) else like.new_full((), float(item))


def _stacked(items: Sequence[Any], like: Tensor, shape: list[int]) -> Tensor:
    if any(isinstance(item, Tensor) for item in items):
        return torch.stack([_tensor(item, like).expand(shape) for item in items])
    numbers = like.new_tensor([float(item) for item in items])
    return numbers.reshape(-1, *[1] * len(shape)).expand(-1, *shape)


def on_arrays(function: Drift, t: np.ndarray, states: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The entries of a function in the core's form, from arrays and as arrays of one shape."""
    shape = np.broadcast_shapes(*map(np.shape, (t, *states)))
    time, *y = (torch.tensor(a, dtype=torch.float64, device="cpu") for a in (t, *states))
    return [np.broadcast_to(np.asarray(entry), shape) for entry in function(time, y)]
