"""Whether single precision can carry a system's paths."""

import torch

from torchfpk.paths.derivatives import filled
from torchfpk.problem import System
from torchfpk.sampling.pilot import Pilot

_TOLERANCE = 3e-3  # on a state's error from rounding, over how much it varies


def precision(system: System, pilot: Pilot, steps: int, dtype: torch.dtype) -> torch.dtype:
    """`dtype`, or float64 where that would lose the small changes of a large value.

    Those are lost when a step is added to the state, and when the drift takes a difference. In
    float32 such a state may never move at all, so the paths themselves cannot show it.
    """
    if dtype == torch.float64:
        return dtype
    exact, rounded = (
        system.drift(pilot.times, [y.to(own) for y in pilot.states])
        for own in (torch.float64, dtype)
    )
    for y, *drifts in zip(pilot.states, exact, rounded, strict=True):
        spread = (y - y[:, :1]).std(1).max()
        if not (variation := float(spread if spread > 0 else y.max() - y.min())):
            continue
        # Without noise, every step can be rounded the same way.
        roundings = steps**0.5 if spread > 1e-2 * (y.max() - y.min()) else steps
        added = roundings * torch.finfo(dtype).eps * float(y.abs().max())
        right, found = (filled(f, y) for f in drifts)
        pushed = float((right - found).abs().nan_to_num(0, 0).mean()) / pilot.rate
        if max(added, pushed) > _TOLERANCE * variation:
            return torch.float64
    return dtype
