"""The times at which the equations are evaluated along a path."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from torchfpk.problem import System

OLDEST, INNER, WITHIN = range(3)
"""Whether a move begins the first step, begins a later one, or does neither."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """Equal steps, split into moves at the system's breakpoints. B is straight within a step.

    Move m goes from times[m] to times[m + 1]. The first has no length, so that every step, 0
    included, is the end of a move. The last ones coast without noise beyond the end, through the
    latest times in reverse, to show which paths are about to blow up.
    """

    times: np.ndarray  # (moves + 1,)
    lengths: np.ndarray  # (moves,)
    steps: np.ndarray  # the step whose increments a move takes
    shares: np.ndarray  # how much of them
    phases: np.ndarray  # OLDEST, INNER or WITHIN
    places: np.ndarray  # where a move ends, in steps
    arrivals: np.ndarray  # (steps + 1,), the move that ends at each step


@lru_cache(maxsize=16)
def schedule(system: System, dt: float, steps: int, coast: int, finer: int = 1) -> Schedule:
    """`coast` counts steps beyond the end. Each step is cut into `finer` moves at least."""
    even = np.arange((steps + coast) * finer + 1) / finer
    end = steps * dt
    extra = system.breakpoints(end, dt)
    order = np.argsort(np.r_[even * dt, extra], kind="stable")
    times = np.r_[0.0, np.r_[even * dt, extra][order]]
    arrivals = np.flatnonzero(order < len(even))[: steps * finer + 1 : finer]
    moves, lengths = np.arange(len(order)), np.diff(times)
    step = np.searchsorted(arrivals, moves) - 1
    inside = (step >= 0) & (step < steps)
    phases = np.full(len(moves), WITHIN)
    phases[arrivals[:-1] + 1] = np.where(np.arange(steps), INNER, OLDEST)
    shares = np.where(np.abs(lengths / dt - 1) < 1e-9, 1.0, lengths / dt) * inside
    return Schedule(
        np.where(times > end, (2 * end - times).clip(0), times),
        lengths,
        step.clip(0, steps - 1),
        shares,
        phases,
        np.r_[even, extra / dt][order],
        arrivals,
    )
