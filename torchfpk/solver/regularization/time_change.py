"""Where there is no mass, time runs slower, so that empty corners do not set the step.

The flow keeps its direction, and mass that does arrive there sets the step of the next interval.
"""

import torch
from torch import Tensor

_EMPTY = 1e-9  # of the peak; nodes below this do not limit the step


def slow_empty_nodes(terms: Tensor, stiffness: Tensor, density: Tensor) -> tuple[Tensor, Tensor]:
    """The terms' coefficients, nowhere stiffer than under the mass, and that stiffness."""
    size = density.abs()
    limit = (stiffness * size.gt_(_EMPTY * size.max())).max().clamp_min_(1e-6)
    return terms * (limit / torch.maximum(stiffness, limit)), limit
