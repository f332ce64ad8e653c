"""The sums behind the paths' moments."""

import math

import torch
from torch import Tensor

from torchfpk.compiled import sums as compiled
from torchfpk.runtime import backend

_CPU_VALUES = 2**16  # that torch works on at once, to stay in the cache
_DEVICE_VALUES = 2**26


def power_sums(values: Tensor, origin: Tensor, skip: Tensor | None) -> list[Tensor]:
    """Over the finite paths of (R, n, paths) that are not skipped, about an origin (R, n).

    In float64: the powers 0 to 4 (5, R, n), the products (R, n, n), the largest of -y and of y
    (2, R, n), and the counts of -inf, +inf and NaN among all the paths (3, R, n).
    """
    records, states, paths = values.shape
    if skip is None and backend.compiled("moments", values.is_cpu, True):
        return compiled.power_sums(values, origin)
    at_once = _CPU_VALUES if values.device.type == "cpu" else _DEVICE_VALUES
    batch = 1 + at_once // (states * paths)
    parts = [
        _torch_sums(values[rows], origin[rows], None if skip is None else skip[rows])
        for rows in (slice(first, first + batch) for first in range(0, records, batch))
    ]
    powers, joint, extremes, lost = zip(*parts, strict=True)
    return [torch.cat(powers, 1), torch.cat(joint), torch.cat(extremes, 1), torch.cat(lost, 1)]


def _torch_sums(values: Tensor, origin: Tensor, skip: Tensor | None) -> list[Tensor]:
    lost = torch.stack(
        [test.sum(-1) for test in (values.isneginf(), values.isposinf(), values.isnan())]
    )
    kept = (values.abs() < math.inf).all(1, keepdim=True)
    if skip is not None:
        kept &= ~skip[:, None]
    extremes = [signed.where(kept, -math.inf).amax(-1) for signed in (-values, values)]
    moved = (values - origin[..., None]).where(kept, 0.0)
    square = moved * moved
    count = kept.sum(-1).expand_as(origin).double()
    powers = [count, *(power.sum(-1) for power in (moved, square, square * moved, square * square))]
    return [torch.stack(powers), moved @ moved.mT, torch.stack(extremes).double(), lost.double()]
