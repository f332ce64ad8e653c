"""Why a grid that is fixed in space may fail to hold a density."""

from collections.abc import Sequence

import numpy as np

from torchfpk.paths.statistics import PathStatistics
from torchfpk.problem import System

_FAR = 20.0  # standard deviations; a Gaussian needs a box of 11


def beyond_a_grid(system: System, observed: Sequence[int], stats: PathStatistics) -> str:
    """The cause and its remedy if the density travels, or some paths run away; else nothing."""
    for state in set(observed).difference(system.circles):
        name, mean, std = system.names[state], stats.mean[:, state], stats.std[:, state]
        if std.max() > 0 and np.ptp(mean) > _FAR * std.max():
            speed = (mean[-1] - mean[0]) / stats.times[-1]
            return (
                f"'{name}' travels {np.ptp(mean) / std.max():.0f} of its standard deviations, "
                "which is too far for one grid. If it is an angle, give its period under "
                f"`periodic` in the model. Otherwise take {name} less its mean path (on average "
                f"{speed:.3g}*t) as the state."
            )
    return ""
