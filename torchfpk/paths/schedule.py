"""The times at which the equations are evaluated along a path."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch

from torchfpk.paths.envelope import noise_shares
from torchfpk.paths.rates import noise_gains, scattered
from torchfpk.paths.scheme import scheme_of
from torchfpk.problem import System

OLDEST, INNER, WITHIN = range(3)
"""Whether a move begins the first step, begins a later one, or does neither."""

_GAIN = 0.06  # of the noise in one move; its square is the relative error of a variance
_MOST_MOVES = 4  # in every step
_MOST_PARTS = 64  # of a move in a burst


@dataclass(frozen=True, eq=False)
class Schedule:
    """Equal steps, split into moves where the system needs it.

    Move m goes from times[m] to times[m + 1]. The first has no length, so that every step, 0
    included, is the end of a move. The last ones overrun the end without noise, through the
    latest times in reverse, to show which paths are about to blow up.

    A noise has one increment in each span, from one knot to the next. The knots are the ends of the
    steps, and any `splits` within them.
    """

    times: np.ndarray  # (moves + 1,)
    lengths: np.ndarray  # (moves,)
    steps: np.ndarray  # the span whose increments a move takes
    shares: np.ndarray  # (moves, noises), how much of them
    deviations: np.ndarray  # of the kick of a noise that is taken in Ito's sense
    phases: np.ndarray  # OLDEST, INNER or WITHIN
    places: np.ndarray  # where a move ends, in steps
    arrivals: np.ndarray  # (spans + 1,), the move that ends at each knot
    breaks: np.ndarray  # the moves that end at a breakpoint


@lru_cache(maxsize=16)
def schedule(
    system: System,
    dt: float,
    steps: int,
    device: torch.device,
    overrun: int,
    finer: int,
    splits: tuple[float, ...] = (),
) -> Schedule:
    """`overrun` and `splits` are counted in steps. `finer` multiplies the moves in each step."""
    finer *= _moves(system.origin or system, dt, steps, device)
    even = np.arange((steps + overrun) * finer + 1) / finer
    even, knots = np.union1d(even, splits), np.union1d(np.arange(steps + 1.0), splits)
    end, spans, widths = steps * dt, len(knots) - 1, np.diff(knots) * dt
    extra = _breakpoints(system, dt, steps, device)
    order = np.argsort(np.r_[even * dt, extra], kind="stable")
    times = np.r_[0.0, np.r_[even * dt, extra][order]]
    arrivals = np.flatnonzero(order < len(even))[np.searchsorted(even, knots)]
    moves, lengths = np.arange(len(order)), np.diff(times)
    step = np.searchsorted(arrivals, moves) - 1
    inside = (step >= 0) & (step < spans)
    width = widths[step.clip(0, spans - 1)]
    phases = np.full(len(moves), WITHIN)
    phases[arrivals[knots % 1 == 0][:-1] + 1] = np.where(np.arange(steps), INNER, OLDEST)
    shares = np.tile((inside * lengths / width)[:, None], len(system.noises))
    if len(extra):
        shares[inside] = noise_shares(system, times[1 : arrivals[-1] + 2], step[inside], device)
    shares[inside & (np.abs(lengths / width - 1) < 1e-9)] = 1.0
    # Ito's integral would change if moves shared an increment, so the middle one takes it all.
    middle = np.zeros(len(moves))
    middle[np.searchsorted(times, knots[:-1] * dt + 0.4999 * widths) - 1] = 1.0
    shares[:, list(scheme_of(system, end, device).ito_noises)] = middle[:, None]
    return Schedule(
        np.where(times > end, (2 * end - times).clip(0), times),
        lengths,
        step.clip(0, spans - 1),
        shares,
        middle * width**0.5,
        phases,
        np.r_[even, extra / dt][order],
        arrivals,
        np.flatnonzero(order >= len(even)),
    )


@lru_cache(maxsize=16)
def _moves(system: System, dt: float, steps: int, device: torch.device) -> int:
    """A noise that depends on the state moves it by a root of dt, and needs shorter moves."""
    if (scheme := scheme_of(system, steps * dt, device)).edges:
        return 1 if scheme.ito_noises else _MOST_MOVES
    gain = np.median(noise_gains(system, scattered(steps * dt, 9), np.array([dt]), device))
    return int(np.clip(np.ceil(gain / _GAIN), 1, _MOST_MOVES))


@lru_cache(maxsize=16)
def _breakpoints(system: System, dt: float, steps: int, device: torch.device) -> np.ndarray:
    """The system's, and more within a burst of a noise that depends on the state."""
    given, even = system.breakpoints(steps * dt, dt), np.arange(steps + 1) * dt
    if not len(given):
        return given
    times = np.union1d(given, even)
    gains = noise_gains(system, (times[1:] + times[:-1]) / 2, np.diff(times), device)
    moves = _moves(system.origin or system, dt, steps, device)
    parts = np.ceil(gains / _GAIN / moves).clip(1, _MOST_PARTS)
    more = (
        np.linspace(times[i], times[i + 1], int(parts[i]) + 1)[1:-1]
        for i in np.flatnonzero(parts > 1)
    )
    return np.setdiff1d(np.concatenate([given, *more]), even)
