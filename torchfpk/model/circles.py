"""Periodic states: their periods, and the check that the equations repeat with them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchfpk.errors import InputError
from torchfpk.model import values
from torchfpk.model.coefficients import Coefficient
from torchfpk.model.initial import points_about
from torchfpk.model.names import known_state
from torchfpk.problem import Interval, Mixture

_SLACK = 1e-4  # of a period, so that 6.2832 passes for 2*pi


def read_periods(value: Any, state: Sequence[str]) -> dict[str, float]:
    """The period of each periodic state."""
    given = values.by_name(value, "periodic", "states to their periods", f"{{{state[0]}: 2*pi}}")
    periods = {}
    for key, item in given.items():
        name = known_state(key, "periodic", state)
        if item is not None:
            periods[name] = values.number(item, f"periodic.{name}")
            if periods[name] <= 0:
                raise InputError(f"periodic.{name} is the period, so it must be positive.")
    return periods


def place_circles(
    periods: Mapping[str, float], bounds: Mapping[str, Interval]
) -> dict[str, Interval]:
    """One period of each periodic state: its bounds if it has some, and else centred on 0."""
    circles = {}
    for name, period in periods.items():
        low, high = bounds.get(name, (-period / 2, period / 2))
        if abs(high - low - period) > _SLACK * period:
            raise InputError(
                f"bounds.{name} spans {high - low:g}, but the period of {name} is {period:g}. "
                "Give exactly one period, or leave these bounds out."
            )
        circles[name] = (low, low + period)
    return circles


def require_repetition(
    coefficient: Coefficient,
    periods: Mapping[str, float],
    state: Sequence[str],
    start: Mixture,
    end: float,
) -> None:
    """Refuse equations that change over a period: the wrapped state would not determine them."""
    rng = np.random.default_rng(0)
    times = rng.uniform(0, end, 256)
    points = points_about(start, len(times))
    for name, period in periods.items():
        points[state.index(name)] = rng.uniform(-period, period, len(times))
    here = coefficient.on_arrays(times, points)
    for name, period in periods.items():
        moved = [y + period * (other == name) for other, y in zip(state, points, strict=True)]
        for field, there in coefficient.on_arrays(times, moved).items():
            usable = np.isfinite(here[field]) & np.isfinite(there)
            first, second = here[field][usable], there[usable]
            scale = np.abs(first) + (np.median(np.abs(first)) if usable.any() else 0)
            if (np.abs(second - first) > 20 * _SLACK * scale).sum() > 2:  # two may lie at a jump
                raise InputError(
                    f"{field} does not repeat when {name} grows by its period, {period:g}. Write "
                    f"it with sin and cos of {name}, correct the period, or remove {name} from "
                    "periodic."
                )
