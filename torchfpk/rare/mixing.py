"""Whether a system stays the same in time and forgets its past, so that a short run tells all."""

from itertools import chain
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.evaluation import entry
from torchfpk.expressions.trees import is_timed, states_in
from torchfpk.model.callables.operands import TimeReader
from torchfpk.paths.clock import Clock
from torchfpk.problem import System
from torchfpk.sampling.draws import Draws, Stream, derive_seed
from torchfpk.sampling.integrator import Integrator, wrap

_PATHS, _RECORDS = 512, 128
_FADED = 0.3  # a correlation that a decay reaches after 1.2 of its times
_MOVED = 0.25  # of a state's spread: its mean has not settled
_FEWEST = 10  # paths' worth, from which a share is read
_LONGER = 1.3  # the growth of a noise's intensity that shows a memory longer than the short run


def changes_with_time(system: System, like: Tensor) -> bool:
    """Whether the drift or sigma does. A callable does if it so much as reads the time."""
    if trees := system.expressions:
        return any(map(is_timed, chain(trees.drift, *trees.sigma)))
    time, states = like.new_zeros((), dtype=torch.float64), like.new_tensor(system.initial.means.T)
    with TimeReader(time) as reader:
        entries = [*system.drift(time, list(states)), *chain(*system.sigma(time, list(states)))]
    return reader.read or any(each is time for each in entries)


def influencing(system: System, quantity: Sum) -> list[int]:
    """The states on which a quantity depends, directly or through the equations."""
    if not (trees := system.expressions):
        return list(range(len(system.names)))
    found, more = set[int](), set(states_in(quantity))
    while more:
        found |= more
        rows = chain(*((trees.drift[i], *trees.sigma[i]) for i in more))
        more = set(chain(*map(states_in, rows))) - found
    return sorted(found)


def outlasts(system: System, short: float, long: float) -> bool:
    """Whether a noise's memory does: the variance of its integral still grows faster than time."""
    times = np.array([short, long])
    growths = (np.divide(*(noise.deviation(times) ** 2 / times)[::-1]) for noise in system.noises)
    return max(growths) > _LONGER


def relaxation_time(
    system: System, quantity: Sum, level: float, end: float, dt: float, like: Tensor
) -> float:
    """That of the states which matter, on paths below a level. Infinite if `end` is too soon."""
    stride, states = max(1, round(end / dt / _RECORDS)), influencing(system, quantity)
    clock, like = Clock(end, stride * _RECORDS, stride), like.to(torch.float64)
    drawn = Draws(system, clock, derive_seed(0, Stream.PILOT, 2), like)(range(_PATHS))
    found = Integrator(system, clock, like)(*drawn).states
    values = cast(Tensor, entry(quantity)(like.new_zeros(()), found.unbind(1)))
    staying = (values < level).all(0) & found.isfinite().flatten(0, 1).all(0)
    if int(staying.sum()) < _PATHS // 8:
        return np.inf
    late = wrap(system, found[_RECORDS // 4 :, states][..., staying], states).cpu().numpy()
    # A few paths that have left for another well are not to pass for a slow mode of the rest.
    low, centre, high = np.quantile(late[-1], [0.1, 0.5, 0.9], axis=1)[..., None]
    late = late.clip(2 * low - centre, 2 * high - centre) if (high > low).all() else late
    means, spread = late.mean(2), late[-1].std(1)
    slack = _MOVED * spread + 1e-9 * found[:, states][..., staying].abs().amax((0, 2)).cpu().numpy()
    if (
        np.abs(means[len(means) // 3 :] - means[-1]) > slack + 4 * spread / late.shape[2] ** 0.5
    ).any():
        return np.inf
    # The slow modes of a fractional derivative never forget, but count only through the others.
    varying = (spread > 1e-9 * np.abs(means[-1])) & (np.array(states) < system.size)
    scaled = (late - means[..., None])[:, varying] / spread[varying, None]
    lags = range(_RECORDS // 2)
    origins = len(scaled) - len(lags)
    correlations = [np.abs((scaled[:origins] * scaled[k : k + origins]).mean((0, 2))) for k in lags]
    last = np.flatnonzero(np.max(correlations, axis=1, initial=0) > _FADED).max(initial=0)
    return (last + 1) * end / _RECORDS / 1.2 if last < _RECORDS // 4 else np.inf


def persistence(weights: np.ndarray, early: np.ndarray, late: np.ndarray, rarest: float) -> float:
    """By how much being beyond a value early raises the probability of being beyond it late.

    The states are (states, paths). This is the largest over the states, both sides and all values
    that have a probability of `rarest` or more. A well that is seldom left makes it near 1.
    """
    found, weights = 0.0, weights / (weights.sum() or 1)
    for first, second in zip([*early, *-early], [*late, *-late], strict=True):
        if np.ptp(second) == 0:
            continue
        both, own = np.argsort(-np.minimum(first, second)), np.argsort(-first)
        values, mass = np.minimum(first, second)[both], weights[both].cumsum()
        beyond = weights[own].cumsum()[np.searchsorted(-first[own], -values, "right") - 1]
        known = (mass >= rarest) & (mass**2 >= _FEWEST * np.square(weights[both]).cumsum())
        found = max(found, (mass[known] / beyond[known] - beyond[known]).max(initial=0))
    return float(found)
