"""A step across, or along, the surfaces at which the drift jumps.

Filippov's solution mixes the drifts of a surface's two sides by the time that is spent on each.
Where both point at the surface, the mixture keeps the state on it: a block sticks, and a relay
slides. A step that took the side from the sign of the state would chatter there, and creep.

The functions take tensors, or `simd` values.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.switches import Switches
from torchfpk.paths.heun import Field, advanced, fused

_SWEEPS = 4  # over switches that move each other's levels; the next step goes on from there

Values = Callable[[int, Sequence[Any], Sequence[Sum]], Sequence[Any]]
"""Some trees at the start (0) or the end (1) of a move, from the states and then the sides."""


def switch_trees(switches: Switches) -> list[Sum]:
    """All that a step evaluates."""
    places = [place for _, place in switches.pivots.values()]
    tables = [*switches.jumps.values(), *switches.gains.values()]
    return [*switches.levels, *switches.drift, *tables, *places]


def filippov_step(
    switches: Switches,
    values: Values,
    sigma: Callable[[int, Sequence[Any]], Sequence[Sequence[Any]]],
    smooth_step: Callable[[Field, Callable[[Sequence[Any]], Field]], tuple[list[Any], list[Any]]],
    state: Sequence[Any],
    shares: Sequence[Any],
    increments: Sequence[Any],
) -> tuple[list[Any], list[Any], list[Any]]:
    """The guess, the new state, and each switch's share of the move on its side 1.

    The shares come from Euler's step, are held while `smooth_step` is taken, and are then found
    again from its result. `shares` are those of the move before. `increments` are dt and the kicks.
    """
    dt, levels = increments[0], values(0, state, switches.levels)
    sides = [(level * 0.0 + 1.0).where(level >= 0, 0.0) for level in levels]

    def table(trees: Mapping[tuple[int, int], Sum], end: int, at: Sequence[Any]) -> dict[Any, Any]:
        return dict(zip(trees, values(end, [*at, *sides], list(trees.values())), strict=True))

    def settled(taken: Sequence[Any], end: int, at: Sequence[Any], to: Sequence[Any]) -> Any:
        """The shares for a move that ends at `to` with those that were `taken`; and which slide."""
        gains = {key: gain * dt for key, gain in table(switches.gains, end, at).items()}
        ends, found = list(values(1, to, switches.levels)), list(taken)
        sliding = [None] * len(levels)

        def change(j: int, share: Any) -> None:
            for k in (k for k, other in gains if other == j):
                ends[k] = fused(ends[k], share - found[j], gains[k, j])
            found[j] = share

        for j in range(len(levels)) if switches.coupled and not end else ():
            change(j, shares[j])
        for j in list(range(len(levels))) * (_SWEEPS if switches.coupled else 1):
            gain = gains.get((j, j), 0.0)
            below = fused(ends[j] - levels[j], -found[j], gain)
            share, sliding[j] = _share(levels[j], sides[j], below, gain, switches.ties[j])
            change(j, share)
        return found, sliding

    def mixed(entries: Sequence[Any], jumps: Mapping[Any, Any], weights: Sequence[Any]) -> Any:
        entries = list(entries)
        for (i, j), jump in jumps.items():
            entries[i] = fused(entries[i], weights[j], jump)
        return entries

    drift, rows = values(0, [*state, *sides], switches.drift), sigma(0, state)
    euler = [advanced(y, [f, *g], increments) for y, f, g in zip(state, drift, rows, strict=True)]
    held, _ = settled(sides, 0, state, euler)
    weights = [share - side for share, side in zip(held, sides, strict=True)]

    def after(at: Sequence[Any]) -> Field:
        own = values(1, [*at, *sides], switches.drift)
        return mixed(own, table(switches.jumps, 1, at), weights), sigma(1, at)

    guess, new = smooth_step((mixed(drift, table(switches.jumps, 0, state), weights), rows), after)
    final, sliding = settled(held, 1, new, new)
    spans = [(share - taken) * dt for share, taken in zip(final, held, strict=True)]
    new = mixed(new, table(switches.jumps, 1, new), spans)
    # Round-off would leave a state that is at rest with a spread.
    for j, (i, place) in () if switches.coupled else switches.pivots.items():
        new[i] = new[i].where(~sliding[j], *values(1, new, [place]))
    return guess, new, final


def _share(level: Any, side: Any, below: Any, gain: Any, tie: float) -> tuple[Any, Any]:
    """Of a move on side 1, and whether the move ends on the surface.

    A whole move on side 0 changes the level by `below`, and one on side 1 by `gain` more.
    """
    sign = side * 2.0 - 1.0
    own = fused(below, side, gain) * sign
    far = fused(own, -1.0, gain)
    overshoot = -(level.abs() + own)
    crosses = overshoot > 0
    beyond = (overshoot / (far.clamp_min(0.0) - own)).where(crosses, 0.0)
    # From the surface itself, the formula's own value there says to which side the state goes.
    lean, on = fused(below, tie, gain), level.abs() <= 0
    beyond = beyond.where(~(on & (lean < 0) & (far <= 0)), 1.0)
    beyond = beyond.where(~(on & (lean.abs() <= 0)), 1 - tie)
    return side - sign * beyond, crosses & (far > 0)
