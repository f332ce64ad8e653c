"""How far into the tails and the cells a result is verified, and what to say of answers beyond."""

import numpy as np
import xarray as xr

from torchfpk.accuracy.counted import UNRESOLVED, edge_key
from torchfpk.result.layout import COUNTED, ESTIMATE_PREFIX
from torchfpk.result.run import stored

_DEEPEST_ADVICE = 1e-12
_MOST_NAMED = 3
_ROUND_OFF = 1 + 1e-6  # as in 1 - 0.9999


def snapshot_depths(dataset: xr.Dataset) -> np.ndarray | None:
    """`tail_depth` at each snapshot, which is 1 where nothing is verified. None with no audit."""
    depths = stored(dataset, ESTIMATE_PREFIX + "tail_depth")
    return None if depths is None or not len(depths) else np.nan_to_num(depths, nan=1.0)


def dense_depths(dataset: xr.Dataset) -> np.ndarray | None:
    """The same on the dense axis. Between two snapshots it is the shallower of theirs."""
    depths = snapshot_depths(dataset)
    if depths is None:
        return None
    times, dense = (dataset.variables[name].values for name in ("time", "dense_time"))
    slack = 1e-9 * times[-1]
    earlier = np.searchsorted(times, dense + slack, "right") - 1
    later = np.searchsorted(times, dense - slack)
    return np.maximum(*(depths.take(index, mode="clip") for index in (earlier, later)))


def unresolved(
    dataset: xr.Dataset, axis: int | None, time: float | None = None, counted: bool = False
) -> str:
    """A warning of the snapshots at which the grid is too coarse, or nothing.

    Args:
        dataset: The result.
        axis: That of the state that is asked about, or None for the joint density.
        time: The one time that is asked about, if any.
        counted: Whether the answer is counted from the paths, where the result holds those.
    """
    times, keys = (
        dataset.variables["time"].values,
        UNRESOLVED if axis is None else [UNRESOLVED[axis]],
    )
    found = (stored(dataset, ESTIMATE_PREFIX + key) for key in keys)
    errors = np.max([np.zeros(len(times)), *(each for each in found if each is not None)], axis=0)
    if counted and (quantiles := stored(dataset, COUNTED)) is not None:
        errors[np.isfinite(quantiles[:, axis, 0])] = 0
    if time is not None:
        errors[~np.isclose(times, time, rtol=1e-9, atol=0)] = 0
    if not (errors > 0).any():
        return ""
    named = ", ".join(f"{each:.4g}" for each in times[errors > 0][:_MOST_NAMED])
    if (errors > 0).sum() > _MOST_NAMED:
        named += f" and {(errors > 0).sum() - _MOST_NAMED} more"
    return (
        f"At t = {named} the density has detail too narrow for the grid, and an L1 error of up "
        f"to {np.nanmax(errors):.2g}, so this answer may be far off there. The result's `warnings` "
        "name the remedy."
    )


def near_an_end(
    dataset: xr.Dataset, axis: int, side: int, labels: np.ndarray, probabilities: np.ndarray
) -> str:
    """As `unverified`, for the mass between some levels and an end of a quantity's range."""
    depths = stored(dataset, ESTIMATE_PREFIX + edge_key(axis, side))
    if depths is None or not (beyond := probabilities.max(0) < depths.min(initial=1)).any():
        return ""
    return (
        f"Next to the end of a quantity's range, probabilities are verified only down to "
        f"{depths.min():.2g}, so {labels[beyond][0]} may be wrong by more than a factor of 2. "
        "Observe the logarithm of the distance from that end."
    )


def unverified(dataset: xr.Dataset, labels: np.ndarray, probabilities: np.ndarray) -> str:
    """A warning of the answers that are at no time within the verified depth, or nothing.

    Nearly every curve starts far out in a tail, so one that is only partly beyond passes.

    Args:
        dataset: The result.
        labels: (k,), what the answers are called.
        probabilities: (T, k) or (1, k), the tail probability that each rests on.
    """
    depths = dense_depths(dataset)
    if depths is None:
        return ""
    ratios = probabilities * _ROUND_OFF / depths[:, None]
    beyond = ~(ratios >= 1).any(axis=0)
    if not beyond.any():
        return ""
    named = ", ".join(labels[beyond][:_MOST_NAMED])
    if beyond.sum() > _MOST_NAMED:
        named += f" and {beyond.sum() - _MOST_NAMED} more"
    best = depths[ratios[:, beyond].max(axis=1).argmax()]  # where an answer comes nearest
    verified = f"verified only down to a probability of {best:.2g}" if best < 1 else "not verified"
    deepest = max(probabilities[:, beyond].max(axis=0).min(), _DEEPEST_ADVICE)
    tail = min(np.floor(np.log10(deepest * _ROUND_OFF)), -2)
    return (
        f"The tails of this result are {verified}, so {named} may be wrong by more than a factor "
        f"of 2 in probability. Solve again with tail=1e{tail:.0f}."
    )
