"""How uncertain the tangents' means are, as a sign of heavy tails.

Near a saddle, or in a system that fires, a few paths carry enormous tangents. The mean then rests
on those few, and no estimator can make up for it.
"""

import numpy as np
import torch
from torch import Tensor

from torchfpk import distributed
from torchfpk.closure import Target
from torchfpk.errors import EscapeError


class Scatter:
    """Sums of each target, its size and its square, at each record."""

    def __init__(self, targets: list[Target], records: int, device: torch.device) -> None:
        self._targets = targets
        self._sums = torch.zeros(records, 3, len(targets), dtype=torch.float64, device=device)

    def add(self, record: int, values: Tensor) -> None:
        values = values.double()
        self._sums[record] += torch.stack([values, values.abs(), values * values]).sum(-1)

    def relative_error(self, times: np.ndarray, std: np.ndarray, samples: int) -> np.ndarray:
        """At each record, the standard error of the mean tangent over its mean size.

        Components are measured in the pair's standard deviations `std` (records, 2). Of several
        noises the worst counts.
        """
        mean, size, square = (distributed.total(self._sums).cpu().numpy() / samples).swapaxes(0, 1)
        if (lost := ~np.isfinite(square).all(1)).any():
            raise EscapeError(
                f"The tangent of some path is not finite by t = {times[lost.argmax()]:.4g}. Either "
                "the drift or sigma has an infinite slope, as sqrt(abs(x)) has at 0: round it off. "
                "Or neighbouring paths part without end, as in chaos: end the run sooner."
            )
        worst = np.zeros(len(std))
        groups: dict[tuple[int, int], list[int]] = {}
        for index, target in enumerate(self._targets):
            if target.kind in ("tangent", "product"):
                groups.setdefault((target.k, target.i), []).append(index)
        for both in groups.values():
            with np.errstate(divide="ignore", invalid="ignore"):
                variance = ((square - mean**2)[:, both].clip(0) / std**2).sum(1)
                ratio = np.sqrt(variance / samples / ((size[:, both] / std) ** 2).sum(1))
            worst = np.fmax(worst, ratio)
        return worst
