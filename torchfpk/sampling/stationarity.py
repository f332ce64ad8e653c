"""Why a system has no stationary law, from its equations or from its paths."""

from itertools import chain

import numpy as np
import torch

from torchfpk.errors import InputError
from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.trees import is_timed, states_in
from torchfpk.paths import rates
from torchfpk.paths.derivatives import filled, functions
from torchfpk.problem import Problem, System
from torchfpk.sampling.pilot import Pilot

INSTEAD = "For the law at a given time, leave out stationary."
_TIMES = 512  # at which a callable is tried, spread evenly and again over many decades
_GROWN = 1.03  # a spread, at each of two doublings of the time


def refuse_by_equations(problem: Problem) -> None:
    """Refuse text that depends on the time, and an observed state that nothing pulls back."""
    system = problem.system
    for name, tree in system.quantities.items():
        if is_timed(tree):
            raise InputError(
                f"'{name}' depends on the time, so it has no stationary law. {INSTEAD}"
            )
    if not (trees := system.expressions):
        return
    rows = [(drift, *sigma) for drift, sigma in zip(trees.drift, trees.sigma, strict=True)]
    for name, row in zip(system.names, rows, strict=True):
        if any(map(is_timed, row)):
            raise _forced(name)
    felt = set[int]().union(*map(states_in, chain(*rows)), system.circles)
    for state in {state for view in problem.views for state in view.observed} - felt:
        if state < len(rows) and set(rows[state]) != {Sum(0.0)}:
            raise InputError(
                f"'{system.names[state]}' has no stationary law: no equation depends on it, so "
                "nothing pulls it back, and it never forgets its start. Observe another state, "
                f"or list it in periodic if it is an angle. {INSTEAD}"
            )


def refuse_forced_callable(system: System, pilot: Pilot) -> None:
    """Refuse a callable whose values change with the time, up to the pilot's end."""
    if system.expressions:
        return
    times = np.r_[rates.scattered(pilot.end, _TIMES), pilot.end * np.geomspace(1e-6, 1, _TIMES)]
    time, frozen = pilot.times.new_tensor(times)[:, None], [y[-1:, :4] for y in pilot.states]
    like, least = time.expand(-1, 4), rates.round_off(system, pilot.end, pilot.states)
    for function, slack in zip(functions(system), least, strict=True):
        for name, entry, own in zip(system.names, function(time, frozen), slack, strict=True):
            values = filled(entry, like)
            if not torch.allclose(values, values[:1], 1e-12, own, equal_nan=True):
                raise _forced(name)


def _forced(name: str) -> InputError:
    return InputError(
        f"The system has no stationary law, since the equation of '{name}' depends on the time. "
        f"If that force dies out or levels off, write its final value. {INSTEAD}"
    )


def refuse_point(names: list[str], ends: np.ndarray, time: float, eps: float) -> None:
    """Refuse a law that has shrunk to within round-off, from (observed, paths)."""
    for name, (low, high) in zip(names, np.nanquantile(ends, [0.01, 0.99], axis=1).T, strict=True):
        if high - low <= max(4 * eps * abs(high), 1e-36):
            raise InputError(
                f"'{name}' has no stationary density: by t = {time:.3g} the paths have come to "
                f"rest at {0 if abs(high) < 1e-36 else high:.4g}, where no noise moves it. "
                f"Observe another state. {INSTEAD}"
            )


def what_changes(names: list[str], ends: np.ndarray) -> str:
    """In words, from (runs, observed, paths) at a time, at a half of it and at a quarter."""
    low, middle, high = np.nanquantile(ends[:3], [0.1, 0.5, 0.9], axis=2)
    spreads = np.maximum(high - low, 1e-300)
    growth = spreads[:-1] / spreads[1:]
    for name, own in zip(names, growth.T, strict=True):
        if own.min() > _GROWN:
            return f"the spread of '{name}' still grows {own[0]:.3g} times, as in a free walk"
        if own.max() < 1 / _GROWN:
            return f"the spread of '{name}' still shrinks {1 / own[0]:.3g} times, towards a point"
    name = names[int((np.abs(middle[0] - middle[1]) / spreads[0]).argmax())]
    return f"the law of '{name}' still moves, as in a drift, a lasting oscillation or a slow well"
