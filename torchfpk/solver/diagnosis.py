"""Why a grid that is fixed in space may fail to hold a density."""

from collections.abc import Sequence

import numpy as np

from torchfpk.grid import Grid
from torchfpk.problem import System
from torchfpk.sampling.statistics import PathStatistics

BY_PATHS = "solver=paths with samples=100000"  # the remedy for whatever defeats the equation
_FAR = 20.0  # standard deviations; a Gaussian needs a box of 11
_HEAVY = 12.0  # a kurtosis; a Gaussian's is 3


def holds_paths(grid: Grid, observed: Sequence[int], stats: PathStatistics) -> bool:
    """Whether every path stays in the box, so that no wider one would keep more of the mass."""
    return not stats.escaped.any() and all(
        low <= stats.low[:, state].min() and stats.high[:, state].max() <= high
        for state, (low, high) in zip(observed, grid.bounds, strict=True)
    )


def beyond_a_grid(system: System, observed: Sequence[int], stats: PathStatistics) -> str:
    """The cause and its remedy if the density travels, or some paths run away; else nothing."""
    shown = [state for state in observed if state not in system.circles]
    for state in shown:
        name, mean, std = system.names[state], stats.mean[:, state], stats.std[:, state]
        if np.ptp(mean) > _FAR * std.max() > 0:
            speed = (mean[-1] - mean[0]) / stats.times[-1]
            return (
                f"'{name}' travels {np.ptp(mean) / std.max():.0f} of its standard deviations, "
                "which is too far for one grid. If it is an angle, give its period under "
                "`periodic` in the model. Otherwise make the state its distance from its mean "
                f"path, which is about {speed:.3g}*t."
            )
    if not (stats.higher[:, 1, shown] > _HEAVY * stats.std[:, shown] ** 4).any():
        return ""
    ranges = ", ".join(
        f"'{system.names[i]}' from {stats.low[:, i].min():.3g} to {stats.high[:, i].max():.3g}"
        for i in shown
    )
    return (
        f"Some paths run far from the rest ({ranges}), so the box is too wide to resolve where "
        "most of them are. If the states should stay positive, note that additive noise takes them "
        "below zero, where they can run off: let it vanish at zero, and take their logarithms as "
        f"the states. Otherwise use {BY_PATHS}, which cannot diverge."
    )
