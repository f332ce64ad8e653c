"""Plain paths from given starts and increments. Periodic states are not wrapped."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from torchfpk.paths.eager import State
from torchfpk.problem import System
from torchfpk.sampling.integrator import Walk

_VALUES_AT_ONCE = 2**26


def integrate(
    system: System,
    starts: Tensor,
    increments: Tensor,
    dt: float,
    steps: Sequence[int],
    states: Sequence[int],
) -> Tensor:
    """Some states at some increasing steps, (steps, states, paths).

    The starts are (states, paths), and the increments (noises, steps, paths).
    """
    walk = Walk(system, dt, increments.shape[1], starts, starts.shape[1], steps, states)
    return walk(starts, increments).values[0]


def heun(system: System, starts: Tensor, increments: Tensor, dt: float) -> Iterator[State]:
    """Every state at step 0, 1, ... Where few steps are wanted, `integrate` is much quicker."""
    yield list(starts)
    steps, window = range(1, increments.shape[1] + 1), max(1, _VALUES_AT_ONCE // starts.numel())
    for first in range(0, len(steps), window):
        looks = steps[first : first + window]
        yield from map(list, integrate(system, starts, increments, dt, looks, range(len(starts))))
