"""The L1 error that plain paths owe to their time step, and a step that keeps it small."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter
from torch import Tensor

from torchfpk import limits
from torchfpk.grid import Grid
from torchfpk.paths.clock import Clock
from torchfpk.problem import Problem
from torchfpk.references.metrics import L1_CELLS
from torchfpk.sampling.bias import measure_bias
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.histogram import Histogram, inside
from torchfpk.sampling.integrator import Integrator, wrap

_FINEST = 16  # the most by which the step is divided in a trial
_TIMES = 4  # at which two steps are compared


def settle_step(
    problem: Problem,
    grids: Sequence[Grid],
    dt: float,
    target: float,
    samples: int,
    seed: int,
    like: Tensor,
) -> tuple[float, float]:
    """A step of at most `dt` whose L1 error is about `target` or less, and that error."""
    end, seed = problem.snapshots[-1], derive_seed(seed, Stream.AUDIT, 2**30)

    def change(divisor: int) -> float:
        clock = Clock(end, 2 * math.ceil(end / (dt / divisor) / 2))
        return _change(problem, grids, Ensemble(problem.system, clock, samples, seed, like))

    finest = min(_FINEST, int(limits.PATH_STEPS / 4 * dt / end))
    bias = measure_bias(change, target, 1, finest)
    factor = min(bias.factor_for(target), 2.0, bias.divisor)
    factor = factor if factor >= 0.5 else 1.0  # no more than one halving goes untried
    return dt / bias.divisor * factor, bias.size * factor**bias.order


def _change(problem: Problem, grids: Sequence[Grid], ensemble: Ensemble) -> float:
    """The largest L1 distance, over views and times, between the step and twice the step."""
    system, clock, like, samples = problem.system, ensemble.clock, ensemble.like, ensemble.samples
    wanted = problem.snapshots[:: -max(1, len(problem.snapshots) // _TIMES)]
    steps = sorted({max(1, round(time / clock.dt / 2)) for time in wanted})
    states = sorted({state for view in problem.views for state in view.observed})
    histograms = [
        Histogram(
            grid.bounds,
            [L1_CELLS] * len(grid.points),
            [states.index(i) for i in view.observed],
            4 * len(steps),
            like,
        )
        for grid, view in zip(grids, problem.views, strict=True)
    ]
    integrators = [
        Integrator(
            system, clock.coarser(k), like, [2 * s // k for s in steps], states, samples=samples
        )
        for k in (1, 2)
    ]
    for inputs in ensemble.inputs():
        both = [
            wrap(system, each(*inputs).states, states).nan_to_num_(np.inf) for each in integrators
        ]
        for histogram in histograms:
            for first, (found, half) in enumerate(product(both, (0, 1))):
                histogram.add(range(first, 4 * len(steps), 4), found[..., half::2])
    largest = 0.0
    for grid, histogram in zip(grids, histograms, strict=True):
        counts = inside(histogram.finish(), len(grid.points))
        for at_dt, at_twice in counts.reshape(-1, 2, 2, *counts.shape[1:]):
            first, second = (gaussian_filter(half, 1.0) for half in (at_dt - at_twice) / samples)
            # Each half of the paths takes its signs from the other, so noise averages out.
            largest = max(largest, float((first * np.sign(second) + second * np.sign(first)).sum()))
    return largest
