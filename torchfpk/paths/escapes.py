"""Following a path that may blow up. The functions take tensors, or `simd` values."""

import math
from collections.abc import Sequence
from typing import Any

HUGE = 1e40  # beyond any state, in any unit
_CALM = 0.05  # the corrector's share of a state's whole excursion


def start_watch(state: Sequence[Any]) -> list[Any]:
    """What `watch` knows before the first move."""
    zero = state[0].where(state[0] < -math.inf, 0.0)
    return [zero, *state, *[zero] * len(state)]


def watch(
    seen: Sequence[Any], move: Any, start: Sequence[Any], guess: Sequence[Any], new: Sequence[Any]
) -> list[Any]:
    """The last move that resolved a path, its state then, and each state's largest excursion.

    After that move a path that blows up is round-off and oscillation, and even its sign is lost.
    """
    size, peaks, calm = len(new), [], None
    for peak, origin, ahead, y in zip(seen[1 + size :], start, guess, new, strict=True):
        peaks.append(peak.fmax((ahead - origin).abs()).fmax((y - origin).abs()))
        resolved = ((y - ahead).abs() <= peaks[-1] * _CALM) & (peaks[-1] < HUGE)
        calm = resolved if calm is None else calm & resolved
    assert calm is not None
    kept = zip(seen[: 1 + size], [move, *new], strict=True)
    return [*(old.where(~calm, now) for old, now in kept), *peaks]
