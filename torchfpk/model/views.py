"""Which states are observed, alone or in pairs, and on what grid."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from torchfpk import limits
from torchfpk.errors import InputError
from torchfpk.model import values
from torchfpk.model.names import known_state
from torchfpk.problem import Interval, Mixture, View

Observed = tuple[str, ...]


def read_observe(
    value: Any, state: Sequence[str], quantities: Collection[str] = ()
) -> tuple[Observed, ...]:
    """One name or two, or a list of such lists. With none, one or two states are observed."""
    example = f"[{', '.join(state[:2])}]"
    if value is None:
        return (tuple(state),) if len(state) <= 2 else ()
    wanted = f"one state or two, such as {example}"
    listed = values.items([value] if isinstance(value, str) else value, "observe", wanted)
    found: list[Observed] = []
    for item in listed if values.is_list(listed[0]) else [listed]:
        names = tuple(
            known_state(n, "observe", [*state, *quantities])
            for n in values.items(item, "observe", wanted)
        )
        if len(names) > 2:
            raise InputError(
                f"observe has {len(names)} states in one list, but a density is of one or two. "
                f"For several densities, write [[{names[0]}, {names[1]}], [{names[2]}]]."
            )
        if len(set(names)) < len(names):
            raise InputError(f"observe pairs '{names[0]}' with itself. Name two different states.")
        if names in found:
            raise InputError(f"observe lists [{', '.join(names)}] twice. Remove one.")
        found.append(names)
    values.at_most(len(found), limits.PAIRS, "observed pairs")
    return tuple(found)


def read_bounds(
    value: Any,
    state: Sequence[str],
    first: Observed,
    start: Mixture,
    periodic: Collection[str],
    quantities: Collection[str] = (),
) -> dict[str, Interval]:
    """Intervals by state, from a mapping or from a list for the `first` observed states."""
    if value is None:
        return {}
    given = value if isinstance(value, Mapping) else _by_state(value, state, first)
    bounds = {}
    for key, item in given.items():
        name = known_state(key, "bounds", [*state, *quantities])
        if item is None:
            continue
        where = f"bounds.{name}"
        low, high = values.numbers(item, where, "two numbers, [low, high]", 2)
        if not low < high:
            raise InputError(f"{where} is [{low:g}, {high:g}]. Put a lower bound before a higher.")
        for mean in start.means[:, state.index(name)] if name in state else ():
            if name not in periodic and not low < mean < high:
                raise InputError(
                    f"The start {name} = {mean:g} is outside the box ({low:g}, {high:g}). Widen "
                    "bounds, or leave them out to have them found from the paths."
                )
        bounds[name] = (low, high)
    return bounds


def _by_state(value: Any, state: Sequence[str], first: Observed) -> dict[str, Any]:
    if not first:
        raise InputError("bounds is a list, which is for the observed states. Add observe.")
    if len(first) == 2:
        wanted = f"two intervals, for {first[0]} and {first[1]}, such as [[-3, 3], [-3, 3]]"
        return dict(zip(first, values.items(value, "bounds", wanted, 2), strict=True))
    wanted = f"one interval, for {first[0]}, such as [[-3, 3]]"
    listed = values.items(value, "bounds", wanted)
    if not any(item is None or values.is_list(item) for item in listed):
        return {first[0]: listed}
    if len(listed) == len(state) == 2:  # a model of two states, of which one is now observed
        return dict(zip(state, listed, strict=True))
    return {first[0]: values.items(listed, "bounds", wanted, 1)[0]}


def read_points(value: Any, states: int) -> tuple[int, ...] | None:
    """Nodes per axis, from one number or two."""
    if value is None:
        return None
    axes = min(states, 2)
    listed = values.one_or_more(value, "points", "one number, or one per axis", axes)
    counts = [values.number(n, "points") for n in listed] * (axes // len(listed))
    for count in counts:
        if not (count.is_integer() and limits.MIN_POINTS <= count <= limits.MAX_POINTS):
            raise InputError(
                f"points must be a whole number from {limits.MIN_POINTS} to {limits.MAX_POINTS} "
                f"on each axis, but it is {count:g}. Between 61 and 161 suits most models."
            )
    return tuple(map(int, counts))


def make_view(
    observed: Observed,
    state: Sequence[str],
    bounds: Mapping[str, Interval],
    points: tuple[int, ...] | None,
) -> View:
    """A state that is observed alone takes the larger of two numbers of points."""
    if points and len(observed) == 1:
        points = (max(points),)
    return View(tuple(map(state.index, observed)), tuple(map(bounds.get, observed)), points)
