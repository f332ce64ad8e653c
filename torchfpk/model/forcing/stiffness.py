"""Dividing the intervals in which a function of time makes the system itself fast.

Across a flat pulse the force needs no more times, but if it multiplies a state the motion does.
"""

from collections.abc import Sequence

import numpy as np

from torchfpk.expressions.calculus import derivative
from torchfpk.expressions.trees import is_timed, states_in
from torchfpk.model.coefficients import Coefficient

_WHOLE = 0.2  # rate times length, up to which an interval is left whole
_PART = 0.04
_MOST_PARTS = 1000  # a held state may lie on a pole, where no path goes
_VALUES_AT_ONCE = 2**22


def may_stiffen(drift: Coefficient) -> bool:
    """Whether the drift's Jacobian can depend on the time."""
    if drift.trees is None:
        return True
    timed = filter(is_timed, drift.trees)
    return any(is_timed(derivative(tree, j)) for tree in timed for j in states_in(tree))


def divide_stiff(drift: Coefficient, held: Sequence[np.ndarray], mesh: np.ndarray) -> np.ndarray:
    """The times that divide such intervals of a mesh evenly, with their ends.

    Only the rate in excess of its usual value counts: that one is the business of the step.
    """
    lengths = np.diff(mesh)
    middles = mesh[:-1] + lengths / 2
    batches = -(-len(middles) * len(held[0]) * len(held) ** 2 // _VALUES_AT_ONCE)
    rates = np.concatenate([_rates(drift, t, held) for t in np.array_split(middles, batches)])
    usual = np.median(rates[np.searchsorted(mesh, np.linspace(0, mesh[-1], 35)[1:-1]) - 1], axis=0)
    growth = np.median(rates - usual, axis=1) * lengths
    (stiff,) = np.nonzero(growth > _WHOLE)
    parts = np.ceil(growth / _PART).clip(max=_MOST_PARTS)
    cuts = [np.linspace(mesh[k], mesh[k + 1], int(parts[k]) + 1) for k in stiff]
    times = np.concatenate([np.empty(0), *cuts])
    return times[(times > 0) & (times < mesh[-1])]


def _rates(drift: Coefficient, times: np.ndarray, held: Sequence[np.ndarray]) -> np.ndarray:
    """The largest sqrt|J_ij J_ji|, (times, points): a decay rate or a frequency, in any units."""
    count = len(held)
    nudges = 1e-4 * np.abs(held) + 1e-9
    states = [y + np.eye(count + 1)[j, :, None] * nudges[j] for j, y in enumerate(held)]
    entries = np.array(list(drift.on_arrays(times[:, None, None], states).values()))
    with np.errstate(all="ignore"):
        jacobian = (entries[:, :, :count] - entries[:, :, count:]) / nudges  # (i, times, j, points)
        loops = np.nan_to_num(jacobian * jacobian.swapaxes(0, 2), posinf=0, neginf=0)
    return np.sqrt(np.abs(loops).max((0, 2)))
