"""The score between its fits, and when to fit it again. Times are in the system's time scale.

The score is extrapolated from the last two fits. Each new fit shows how wrong that was, which sets
the time to the next, as an integrator's error sets its step.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfpk.solver.regularization.extent import Extent

_TOLERANCE = 0.002  # L1 per time scale, at 2000 paths; it falls as the sampling error does


class Forecast:
    """`paths` is in units of 2000, and None if b is exact: then every fit is due at once."""

    def __init__(self, paths: float | None) -> None:
        self._tolerance = _TOLERANCE / math.sqrt(paths) if paths else 0.0
        self._fits: list[tuple[float, Tensor]] = []
        self._fitted = torch.empty(0, device="cpu")
        self._due, self._allowed = -math.inf, 0.0

    def __call__(self, time: float) -> Tensor:
        (then, earlier), (now, latest) = self._fits[0], self._fits[-1]
        if then == now:
            return latest
        return torch.lerp(latest, earlier, -min((time - now) / (now - then), 2.0))

    def is_stale(self, time: float, density: Tensor) -> bool:
        """Whether a fit is due by a time, or the density has moved faster than was foreseen."""
        return time > self._due or float(torch.dist(density, self._fitted, 1)) > self._allowed

    def add(
        self, time: float, score: Tensor, density: Tensor, weight: Tensor, extents: Sequence[Extent]
    ) -> None:
        """Take a new fit. `weight` is lam p, which turns an error in the score into a flux."""
        if self._fits:
            errors = (self(time) - score).abs_().mul_(weight).flatten(1).sum(1)
            *fluxes, moved = torch.cat(
                [errors, torch.dist(density, self._fitted, 1)[None]]
            ).tolist()
            error = sum(flux / extent.detail for flux, extent in zip(fluxes, extents, strict=True))
            growth = min(math.sqrt(self._tolerance / (error + 1e-30)), 2.0)
            self._due = time + growth * (time - self._fits[-1][0])
            self._allowed = 2 * growth * moved
        self._fits, self._fitted = [*self._fits[-1:], (time, score)], density
