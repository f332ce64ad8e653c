"""The error that plain paths owe to their time step, and a step that keeps it small.

The same noise drives each path at a step and at twice that. The two histograms then share most of
their sampling noise, and their distance is that of the two laws.
"""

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
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.histogram import Histogram, inside
from torchfpk.sampling.integrator import Walk, wrap

_HALVINGS = 4
_LOOKS = 4  # times at which the two are compared
_RATIOS = (1.4, 4.0)  # by which half the step cuts the error: from a jump's to Heun's own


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
    end, previous = problem.snapshots[-1], 0.0
    for halvings in range(_HALVINGS + 1):
        step = dt / 2**halvings
        change = _change(
            problem, grids, step, samples, derive_seed(seed, Stream.AUDIT, 2**30), like
        )
        ratio = float(np.clip(previous / max(change, 1e-12), *_RATIOS)) if previous else 2.0
        error, previous = change / (ratio - 1), change
        if error <= target or end / step > limits.PATH_STEPS / 4:
            break
        # Once the order is known, one halving more needs no trial.
        if halvings and error / ratio <= target:
            break
    else:
        return step, error
    order = np.log2(ratio)
    longer = min((target / max(error, 1e-12)) ** (1 / order), 2.0, dt / step)
    return step * max(longer, 0.5), error * max(longer, 0.5) ** order


def _change(
    problem: Problem, grids: Sequence[Grid], dt: float, samples: int, seed: int, like: Tensor
) -> float:
    """The largest L1 distance, over views and times, between steps of dt and of 2 dt."""
    system, end = problem.system, problem.snapshots[-1]
    clock = Clock(end, 2 * int(np.ceil(end / dt / 2)))
    wanted = problem.snapshots[:: -max(1, len(problem.snapshots) // _LOOKS)]
    steps = sorted({max(1, round(time / clock.dt / 2)) for time in wanted})
    states = sorted({state for view in problem.views for state in view.observed})
    ensemble = Ensemble(system, clock, samples, seed, like.dtype, like.device)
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
    walks = [
        Walk(
            system,
            clock.dt * k,
            clock.steps // k,
            like,
            samples,
            [2 * s // k for s in steps],
            states,
        )
        for k in (1, 2)
    ]
    for chunk in ensemble.chunks():
        paired = chunk.increments[:, 0::2] + chunk.increments[:, 1::2]
        both = [
            wrap(system, walk(chunk.starts, kicks).values[0], states).nan_to_num_(np.inf)
            for walk, kicks in zip(walks, (chunk.increments, paired), strict=True)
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
