"""The steps of the linearisation Z and of its overlap M with a path: see `Linearization`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torchfpk.paths.heun import Slopes, carry_doubled, fused, step_slopes


class End(NamedTuple):
    """The path and the linearisation at one end of a step."""

    slopes: Sequence[Slopes]  # of the drift and of each column of sigma
    columns: Sequence[Sequence[Any]]  # of sigma, on the path
    tangents: Sequence[Sequence[Any]]  # the path's, for each noise
    linear: Any  # (2, n, noises): G, and Z's scaled tangents


def advance(
    linear: Any,
    overlap: list[Any],
    old: End,
    new: End,
    flow: Any,
    dt: Any,
    kicks: Any,
    weights: Any,
) -> tuple[Any, list[Any]]:
    """Z and each row of M, (n, paths), after a step whose increments are (noises, paths).

    These are tensors, or else arrays of `simd` values in which the axis of paths has length 1.
    """

    def fed(rows: list[Any], end: End) -> list[Any]:
        for k, weight in enumerate(weights):
            column, tangent = end.linear[:, :, k, None] * weight
            sources = zip(rows, end.columns[k], end.tangents[k], strict=True)
            rows = [fused(fused(row, own, column), g, tangent) for row, g, own in sources]
        return rows

    halves = kicks * 0.5
    linear = flow @ (linear + old.linear[0] @ halves) + new.linear[0] @ halves
    slopes = (step_slopes(end.slopes, dt, list(kicks)) for end in (old, new))
    return linear, fed([flow * 0.5 @ row for row in carry_doubled(fed(overlap, old), *slopes)], new)
