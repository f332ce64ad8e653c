"""A step of a state whose noise vanishes at an edge like a root, in Ito's calculus.

Near the edge one step's noise is as large as the distance that is left, so a Gaussian step would
cross it, and Stratonovich's drift may point outwards although no path leaves. The distance after
the step is therefore given a law on the positive numbers that has the step's mean and variance:
the quadratic-exponential one of Andersen (J. Comput. Finance 11, 2008).

The functions take tensors, or `simd` values.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

Elementary = Mapping[str, Callable[[Any], Any]]
"""Functions by name."""

_QUADRATIC = (
    1.5  # the largest variance over the squared mean for that branch, which needs 2 or less
)
_RAREST = 1e-8  # a normal's tail, below which float32 has none


def matched_distance(
    mean: Any, noise: Any, deviations: Sequence[Any], functions: Elementary
) -> Any:
    """From a positive mean, the Gaussian step about it, and that step's deviation by each noise."""
    parts = [deviation / mean for deviation in deviations]
    variance = sum((part * part for part in parts[1:]), parts[0] * parts[0])
    rest = (1.0 - variance.clamp_max(_QUADRATIC) * 0.5).sqrt()
    root = rest.sqrt() + noise / mean / (rest * 2.0 + 2.0).sqrt()
    # The other branch is at the edge itself, but for a share that is exponential.
    share, normal = 2.0 / (variance + 1.0), noise / mean / (variance * 2.0).sqrt()
    tail = (0.5 - functions["erf"](normal) * 0.5).clamp_min(_RAREST)
    exponential = (functions["log"](share / tail) / share).where(tail < share, 0.0)
    return mean * (root * root).where(variance <= _QUADRATIC, exponential)
