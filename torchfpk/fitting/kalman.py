"""A Gaussian filter for a system's states, and for the modes of its noises.

A step is Runge and Kutta's map of the states, and of three weighted integrals of each noise. All
of these are jointly Gaussian, and central differences carry their law through the map (Norgaard,
Poulsen and Ravn). That is exact for a linear map, takes no derivative, and reads a sigma that
depends on the state path by path.

These functions compute on arrays of matrices, (lanes, rows, columns), and record compiled code
from those of `compiled/matrices.py`. `algebra` holds the operations that are not operators.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torchfpk.paths.heun import Field, advanced

NODES = 3  # the start, the middle and the end of a step
_SIMPSON = (1 / 6, 2 / 3, 1 / 6)
_REACH = math.sqrt(3)  # in standard deviations, which gives a Gaussian's fourth moment
_LEAST_PIVOT = 1e-13


class Belief(NamedTuple):
    """The law of n states and m modes, given the observations so far.

    A mode of negative weight has no variance of its own, so the modes' covariance is kept as what
    the observations have taken from it.
    """

    mean: Any  # (n, 1)
    covariance: Any  # (n, n)
    modes: Any  # (m, 1): their mean
    cross: Any  # (n, m): the covariance of the states with the modes
    explained: Any  # (m, m)


class NoiseStep(NamedTuple):
    """The noises over one step. The kicks are their integrals against the nodes' parabolas."""

    forecast: Any  # (kicks, m): the kicks' mean, from the modes at the start
    intake: Any  # (kicks, m): their covariance with the modes at the end
    covariance: Any  # (kicks, kicks)
    own: Any  # (m, 1): what is left of a mode at the end
    other: Any  # (m, 1): what it takes from its partner in a complex pair; None if there is none


def predict(
    belief: Belief,
    noise: NoiseStep,
    field: Callable[[int, Sequence[Any]], Field],
    dt: Any,
    varying: Sequence[int],
    algebra: Any,
) -> Belief:
    """The belief after a step. `varying` lists the columns of sigma that depend on the state."""
    size, width = belief.mean.shape[-2], belief.mean.shape[-2] + noise.covariance.shape[-1]

    def faded(modes: Any) -> Any:
        kept = modes * noise.own
        return kept if noise.other is None else kept + algebra.partners(modes) * noise.other

    def slopes(values: Any) -> Any:
        return (values[..., :, 1 : 1 + width] - values[..., :, 1 + width :]) * (0.5 / _REACH)

    known, shared = noise.forecast @ belief.explained, belief.cross @ _t(noise.forecast)
    kicks = noise.covariance - known @ _t(noise.forecast)
    joint = algebra.block([[belief.covariance, shared], [_t(shared), kicks]])
    root, inverse = algebra.root(joint, _LEAST_PIVOT)
    centre = algebra.block([[belief.mean], [noise.forecast @ belief.modes]])
    points = algebra.block([[centre, centre + root * _REACH, centre - root * _REACH]])
    ends = algebra.by_column(
        lambda at: _runge_kutta(at[:size], _at_nodes(at[size:], varying), field, dt), points, size
    )

    middle, first = ends[..., :, :1], algebra.block([[slopes(ends)]])
    sides = ends[..., :, 1 : 1 + width] + ends[..., :, 1 + width :]
    second = algebra.block([[(sides - middle * 2.0) * (1 / 6)]])
    covariance = first @ _t(first) + (second @ _t(second)) * 2.0
    for k in varying:  # the product of a state's error and a kick lies on none of the axes
        column = algebra.by_column(
            lambda at, k=k: [row[k] for row in field(1, at[:size])[1]], points, size
        )
        own = slice(NODES * k, NODES * (k + 1))
        variance = algebra.row_sums(_t(algebra.row_sums(kicks[..., own, own])))
        covariance = covariance + (slopes(column) @ _t(slopes(column))) * variance
    later = algebra.block([[faded(_t(belief.cross)), _t(noise.intake) - faded(_t(known))]])
    return Belief(
        middle + algebra.row_sums(second),
        covariance,
        faded(belief.modes),
        (first @ inverse) @ _t(later),
        faded(_t(faded(belief.explained))),
    )


def update(
    belief: Belief, state: Any, value: Any, error: Any, period: Any, algebra: Any
) -> tuple[Belief, Any, Any]:
    """The belief after one state is observed, with the innovation and its variance, (1, 1).

    `error` is the sensor's variance. `period` is the state's with its inverse, or two zeros.
    """
    with_states, with_modes = (algebra.row(m, state) for m in (belief.covariance, belief.cross))
    variance = algebra.row(_t(with_states), state) + error

    def surprise(at: Sequence[Any]) -> list[Any]:
        miss = value - at[0]
        return [miss - (miss * period[1]).round() * period[0]]

    innovation = algebra.by_column(surprise, algebra.row(belief.mean, state), 1)
    gain, mode_gain = (algebra.block([[_t(row) / variance]]) for row in (with_states, with_modes))
    updated = Belief(
        belief.mean + gain * innovation,
        belief.covariance - gain * with_states,
        belief.modes + mode_gain * innovation,
        belief.cross - gain * with_modes,
        belief.explained + mode_gain * with_modes,
    )
    return updated, innovation, variance


def _at_nodes(kicks: Sequence[Any], varying: Sequence[int]) -> list[Sequence[Any]]:
    """For each node, each noise there times the step, such that Simpson's rule gives the kicks.

    Under a sigma that depends on the state the noise is a straight line instead, since only then
    is the method's term in the square of the noise that of Stratonovich.
    """
    columns = []
    for k in range(len(kicks) // NODES):
        own = kicks[NODES * k : NODES * (k + 1)]
        if k in varying:
            mean, rise = own[0] + own[1] + own[2], (own[2] - own[0]) * 3.0
            columns.append([mean - rise, mean, mean + rise])
        else:
            columns.append([kick * (1 / share) for kick, share in zip(own, _SIMPSON, strict=True)])
    return list(zip(*columns, strict=True))


def _runge_kutta(
    state: Sequence[Any], pushes: Sequence[Any], field: Callable[[int, Any], Field], dt: Any
) -> list[Any]:
    """The classical method."""

    def change(node: int, at: Sequence[Any]) -> list[Any]:
        rows = zip(*field(node, at), strict=True)
        return [advanced(dt * f, row, pushes[node]) for f, row in rows]

    stages = [change(0, state)]
    for node, share in ((1, 0.5), (1, 0.5), (2, 1.0)):
        stages.append(change(node, [y + k * share for y, k in zip(state, stages[-1], strict=True)]))
    return [
        y + (a + d + (b + c) * 2.0) * (1 / 6) for y, a, b, c, d in zip(state, *stages, strict=True)
    ]


def _t(matrix: Any) -> Any:
    return matrix.swapaxes(-1, -2)
