"""The L1 error that plain paths owe to their time step, and a step that keeps it small."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter
from torch import Tensor

from torchfpk import limits
from torchfpk.accuracy.kept import KeptPaths
from torchfpk.paths.clock import Clock
from torchfpk.paths.edges import find_edges
from torchfpk.problem import Problem
from torchfpk.sampling.bias import measure_bias
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.integrator import Integrator, wrap
from torchfpk.sampling.montecarlo import FEWEST_STEPS

_FINEST = 16  # the most by which the step is divided in a trial
_TIMES = 4  # at which two steps are compared, beside the first snapshot
_CELLS = 64  # per axis, each with the same share of the paths
_POOLS = (1, 4)  # of those cells, in which a sharp change is looked for
_BLUR = 5.0  # in those cells, for a smooth change
_SIGMAS = 4.0  # of its noise, which chance gives hardly any cell
_SLOWEST = 0.5  # the order of the bias until it is measured: that at a jump or an edge
_JUMP_TRIAL = 4  # times the step, with which few paths show the narrow bias at a jump
_ASYMPTOTIC = 0.3  # a larger change follows no power of the step
_STALLED = 0.7  # of a change, which is left after a halving that has hardly helped
_SLIGHT = 0.2  # of the target: a change whose rate is not worth measuring


def settle_step(
    problem: Problem,
    dt: float,
    target: float,
    samples: int,
    seed: int,
    like: Tensor,
    fewest: float = FEWEST_STEPS,
) -> tuple[float, float]:
    """A step of at most `dt` whose L1 error is about `target` or less, and that error.

    A snapshot that is within `fewest` steps of the start has that many of its own. They are cut in
    the same proportion as `dt`.
    """
    later = [time for time in problem.snapshots if time > 0]
    wanted = {later[0], *later[:: -max(1, len(later) // _TIMES)]}
    early = sorted(time for time in wanted if time < fewest * dt)
    groups = [[time] for time in early] + [sorted(wanted.difference(early))]

    @cache
    def trial(divisor: float) -> float:
        changes = []
        for number, times in enumerate(filter(None, reversed(groups))):
            clock = Clock(times[-1], 2 * math.ceil(max(times[-1] / dt, fewest) * divisor / 2))
            own_seed = derive_seed(seed, Stream.AUDIT, 2**30 + number)
            ensemble = Ensemble(problem.system, clock, samples, own_seed, like)
            changes.append(_change(problem, times, ensemble))
        return max(changes)

    def change(divisor: int) -> float:
        """A slight change is lost in the noise, but it falls no faster than the method's order."""
        order, longest = (1, _JUMP_TRIAL) if problem.system.jump else (2, 1)
        earlier = {1 / longest, *(2**k for k in range(divisor.bit_length()))}
        bounds = (trial(k) * (k / divisor) ** order for k in earlier if trial(k) < _ASYMPTOTIC)
        return max(trial(divisor), *bounds, 0.0)

    # Twice the change is less than is assumed to be left, so aiming at it tries one halving.
    aim = min(target, 2 * change(1)) if change(1) > _SLIGHT * target else target
    finest = min(_FINEST, int(limits.PATH_STEPS / 4 * dt / later[-1]))
    # Where paths pile up at a root's edge, shorter steps cost much and gain next to nothing.
    at_root = any(edge.root for edge in find_edges(problem.system, later[-1], like.device))
    if at_root and change(1) > target and change(2) > _STALLED * change(1):
        finest = min(finest, 2)
    bias = measure_bias(change, aim, _SLOWEST, finest)
    factor = min(bias.factor_for(target), 2.0, bias.divisor)
    factor = factor if factor >= 0.5 else 1.0  # no more than one halving goes untried
    return dt / bias.divisor * factor, bias.size * factor**bias.order


def _change(problem: Problem, times: Sequence[float], ensemble: Ensemble) -> float:
    """The largest L1 distance, over views and times, between the step and twice the step."""
    system, clock, like, samples = problem.system, ensemble.clock, ensemble.like, ensemble.samples
    steps = sorted({max(1, round(time / clock.dt / 2)) for time in times})
    states = sorted({state for view in problem.views for state in view.observed})
    integrators = [
        Integrator(
            system, clock.coarser(k), like, [2 * s // k for s in steps], states, samples=samples
        )
        for k in (1, 2)
    ]
    kept = [KeptPaths(len(steps), len(states), samples, samples, like) for _ in integrators]
    for inputs in ensemble.inputs():
        for paths, each in zip(kept, integrators, strict=True):
            found = wrap(system, each(*inputs).states, states).nan_to_num_(np.inf)
            paths.add(range(len(steps)), found)
    both = np.stack([paths.finish() for paths in kept], axis=2)
    columns = [[states.index(state) for state in view.observed] for view in problem.views]
    return max(_distance(at_time[shown]) for at_time in both for shown in columns)


def _distance(paths: np.ndarray) -> float:
    """Between the laws of two sets of paths that share their noise; (axes, 2, N).

    The cells follow the paths, so a narrow law or an edge counts as much as any other.
    """
    samples, cells = paths.shape[-1], np.zeros(paths.shape, int)
    for axis, values in enumerate(paths):
        edges = np.sort(values[0])[np.arange(1, _CELLS) * samples // _CELLS]
        if edges[0] < edges[-1]:  # a state with no spread has no density to be wrong in
            cells[axis] = np.searchsorted(edges, values)
    sharp = max(_sharp(along // pool) for along in cells for pool in _POOLS)
    return max(_smooth(cells), sharp) / samples


def _smooth(cells: np.ndarray) -> float:
    """In paths. Each half of them takes its signs from the other, so noise averages out."""
    shape = (_CELLS,) * len(cells)
    joint = np.ravel_multi_index(tuple(cells), shape)
    first, second = (
        gaussian_filter(np.subtract(*_counts(half, math.prod(shape))).reshape(shape), _BLUR)
        for half in (joint[:, ::2], joint[:, 1::2])
    )
    return float((first * np.sign(second) + second * np.sign(first)).sum())


def _sharp(cells: np.ndarray) -> float:
    """In paths, from the few cells at a jump or an edge, whose change a blur would cancel.

    What those cells gain, others lose, even if none of them shows it.
    """
    arrived, left = _counts(cells[:, cells[0] != cells[1]], _CELLS)
    gain = (arrived - left)[(arrived - left) ** 2 > _SIGMAS**2 * (arrived + left)]
    return 2 * float(max(gain.clip(min=0).sum(), -gain.clip(max=0).sum()))


def _counts(cells: np.ndarray, size: int) -> np.ndarray:
    return np.array([np.bincount(each, minlength=size) for each in cells], dtype=float)
