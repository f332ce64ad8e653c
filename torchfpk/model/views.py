"""Which pairs of states are observed, and on what grid."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchfpk import limits
from torchfpk.errors import InputError, suggestion
from torchfpk.model import values
from torchfpk.problem import Interval, Mixture

Pair = tuple[str, str]


def read_observe(value: Any, state: Sequence[str]) -> tuple[Pair, ...]:
    """A pair of names or a list of pairs. Two states need none."""
    example = f"[{state[0]}, {state[1]}]"
    if value is None:
        if len(state) > 2:
            raise InputError(
                f"The model has {len(state)} states. Name the pair whose density is wanted, "
                f"as in observe: {example}."
            )
        return ((state[0], state[1]),)
    wanted = f"two states, such as {example}"
    listed = values.items(value, "observe", wanted)
    pairs: list[Pair] = []
    for item in listed if values.is_list(listed[0]) else [listed]:
        first, second = (
            _known(n, "observe", state) for n in values.items(item, "observe", wanted, 2)
        )
        if first == second:
            raise InputError(f"observe pairs '{first}' with itself. Name two different states.")
        if (first, second) in pairs:
            raise InputError(f"observe lists [{first}, {second}] twice. Remove one.")
        pairs.append((first, second))
    values.at_most(len(pairs), limits.PAIRS, "observed pairs")
    return tuple(pairs)


def read_bounds(
    value: Any, state: Sequence[str], first: Pair, start: Mixture
) -> dict[str, Interval]:
    """Intervals by state, from a mapping or from two intervals for the `first` pair."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        wanted = f"two intervals, for {first[0]} and {first[1]}, such as [[-3, 3], [-3, 3]]"
        value = dict(zip(first, values.items(value, "bounds", wanted, 2), strict=True))
    bounds = {}
    for key, item in value.items():
        name = _known(key, "bounds", state)
        if item is None:
            continue
        where = f"bounds.{name}"
        low, high = values.numbers(item, where, "two numbers, [low, high]", 2)
        if not low < high:
            raise InputError(f"{where} is [{low:g}, {high:g}]. Put a lower bound before a higher.")
        for mean in start.means[:, state.index(name)]:
            if not low < mean < high:
                raise InputError(
                    f"The start {name} = {mean:g} is outside the box ({low:g}, {high:g}). Widen "
                    "bounds, or leave them out to have them found from the paths."
                )
        bounds[name] = (low, high)
    return bounds


def read_points(value: Any) -> tuple[int, int] | None:
    """Nodes per axis, from one number or two."""
    if value is None:
        return None
    both = value if values.is_list(value) else [value, value]
    counts = [values.number(n, "points") for n in values.items(both, "points", "two numbers", 2)]
    for count in counts:
        if not (count.is_integer() and limits.MIN_POINTS <= count <= limits.MAX_POINTS):
            raise InputError(
                f"points must be a whole number from {limits.MIN_POINTS} to {limits.MAX_POINTS} "
                f"on each axis, but it is {count:g}. Between 61 and 161 suits most models."
            )
    return int(counts[0]), int(counts[1])


def _known(name: Any, where: str, state: Sequence[str]) -> str:
    if not isinstance(name, str) or name not in state:
        raise InputError(
            f"{where} names {values.shown(name)}, which is not a state. "
            f"{suggestion(str(name), state)}"
        )
    return name
