"""The range of each parameter, and a coordinate in which that range is the whole line."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchfpk.errors import InputError, suggestion
from torchfpk.fitting.likelihood import Likelihood, Values
from torchfpk.model import Model, values
from torchfpk.model.variation import with_values

_FURTHEST = 30.0  # in the coordinate


@dataclass(frozen=True)
class Range:
    """An open interval. `scale` is the parameter's usual size, or its distance from one limit."""

    low: float = -math.inf
    high: float = math.inf
    scale: float = 1.0
    step: float = 1e-6  # relative, for derivatives

    def coordinate(self, value: float) -> float:
        """A logarithm of the distance from each limit, or without limits an inverse sinh."""
        gaps = ((1, value - self.low), (-1, self.high - value))
        logs = [sign * math.log(max(gap, 1e-300)) for sign, gap in gaps if gap < math.inf]
        return sum(logs) if logs else math.asinh(value / self.scale)

    def value(self, coordinate: float) -> float:
        if math.isfinite(self.high - self.low):
            odds = math.exp(-min(max(coordinate, -_FURTHEST), _FURTHEST))
            return self.low + (self.high - self.low) / (1 + odds)
        coordinate = min(max(coordinate, -700), 700)
        if math.isfinite(self.low):
            return self.low + math.exp(coordinate)
        if math.isfinite(self.high):
            return self.high - math.exp(-coordinate)
        return self.scale * math.sinh(coordinate)

    def slope(self, value: float) -> float:
        """Of the value, by the coordinate."""
        below, above = value - self.low, self.high - value
        if math.isfinite(below + above):
            return below * above / (below + above)
        return min(below, above) if min(below, above) < math.inf else math.hypot(value, self.scale)

    def difference(self, value: float) -> float:
        """A small step, away from the nearer limit."""
        size = max(self.slope(value), 1e-3 * min(self.scale, self.high - self.low))
        return self.step * size * (1 if self.high - value >= value - self.low else -1)


def read_ranges(given: Any, names: Sequence[str]) -> dict[str, Range]:
    """Those that the user has set."""
    found = {}
    for name, pair in values.by_name(
        given, "ranges", "parameters to limits", "{c: [0, 2]}"
    ).items():
        if name not in names:
            advice = suggestion(str(name), names) if names else "Remove it."
            raise InputError(f"ranges names '{name}', which is not fitted. {advice}")
        limits = values.items(pair, f"ranges.{name}", "two limits, of which one may be infinite", 2)
        found[name] = Range(
            *(
                far if limit is None or limit == far else values.number(limit, f"ranges.{name}")
                for limit, far in zip(limits, (-math.inf, math.inf), strict=True)
            )
        )
    return found


def find_ranges(model: Model, start: Values, known: Mapping[str, Range]) -> dict[str, Range]:
    """The values about the start that the model accepts, within those that are `known`."""
    found = {}
    for name, value in start.items():

        def accepted(trial: float, name: str = name) -> bool:
            try:
                with_values(model, {name: trial})
            except InputError:
                return False
            return True

        given = known.get(name, Range())
        low, high = (
            max(given.low, _limit(accepted, value, -1)),
            min(given.high, _limit(accepted, value, 1)),
        )
        if not low < value < high:
            raise InputError(
                f"The parameter '{name}' starts at {value:g}, but its range is from {low:g} to "
                f"{high:g}. Start it inside that range, and off its limits."
            )
        room = min(value - low, high - value)
        found[name] = Range(low, high, room if room < math.inf else abs(value) or 1.0)
    return found


def _limit(accepted: Callable[[float], bool], start: float, side: int) -> float:
    size, inner = abs(start) or 1.0, start
    trials = [start + side * size * reach for reach in (3, 30, 1000)]
    if side * start < 0:
        trials = [start * 1e-3, 0.0, *trials]
    for outer in trials:
        if not accepted(outer):
            break
        inner = outer
    else:
        return side * math.inf
    if outer == 0:
        return 0.0
    while abs(outer - inner) > 1e-9 * size:
        middle = (inner + outer) / 2
        inner, outer = (middle, outer) if accepted(middle) else (inner, middle)
    return round(outer, 7 - math.ceil(math.log10(size))) + 0.0


def with_signs_kept(
    likelihood: Likelihood, start: Values, ranges: Mapping[str, Range]
) -> dict[str, Range]:
    """A parameter whose sign makes no difference, as a noise's factor's does, keeps it."""
    found = dict(ranges)
    for name, value in start.items():
        if value and ranges[name].low < -abs(value) and abs(value) < ranges[name].high:
            trials = [{**start, name: value * factor} for factor in (1, -1, 0.9)]
            own, mirrored, other = (each.log_likelihood for each in likelihood(trials))
            if abs(mirrored - own) < 1e-6 * abs(other - own) < math.inf:
                found[name] = replace(ranges[name], **{"low" if value > 0 else "high": 0.0})
    return found
