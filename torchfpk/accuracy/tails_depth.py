"""How far down a density's exceedance probabilities agree with those of weighted paths."""

import numpy as np

from torchfpk.accuracy.cumulative import LowerTail
from torchfpk.rare.histograms import WeightedMarginal
from torchfpk.solution import Evolution

_STEEPEST = 30.0  # fall from one edge to the next, beyond which what lies between is not known


def verified_depths(
    evolution: Evolution,
    axis: int,
    nodes: np.ndarray,
    paths: WeightedMarginal,
    factor: float,
    wanted: float,
) -> np.ndarray:
    """Per snapshot and side, the probability down to which one marginal is right within `factor`.

    Its difference from the paths, twice their standard error and their step's bias are added as
    squares. A tail that is right as far as it goes, as when it ends in escapes, gets `wanted`.
    """
    rows = np.abs(evolution.moments.times[:, None] - evolution.times).argmin(0)
    density = evolution.marginals[axis][rows]
    below = LowerTail(nodes, density).probability(paths.edges)
    above = LowerTail(-nodes[::-1], density[:, ::-1]).probability(-paths.edges)
    found = np.stack([below, above], axis=1)
    if evolution.escaped is not None:
        found += evolution.escaped[rows, axis, :, None]
    apart = np.log((found.clip(0) + 1e-300) / (paths.beyond + 1e-300))
    wrong = np.sqrt(apart**2 + (2 * paths.error) ** 2 + paths.bias**2) > np.log(factor)

    depths = np.empty(found.shape[:2])
    for snapshot, side in np.ndindex(depths.shape):
        outwards = (snapshot, side, slice(None, None, 2 * side - 1))
        true = paths.beyond[outwards]
        before = np.r_[1.0, true[:-1]]
        cliff = before > _STEEPEST * true
        first = np.flatnonzero(cliff | (wrong[outwards] & (true <= 0.5)))[:1]
        reached = before[first[0]] if len(first) else true[-1]
        matters = cliff[first] | (np.maximum(true, found[outwards])[first] >= wanted / 2)
        depths[snapshot, side] = reached if matters.any() else min(reached, wanted)
    return depths
