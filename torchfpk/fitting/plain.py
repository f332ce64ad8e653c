"""A pass of the filter in NumPy. It is slow, and takes a drift or a sigma that is a callable."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from torchfpk.fitting import kalman
from torchfpk.fitting.kalman import Belief, NoiseStep
from torchfpk.fitting.lanes import Filtered, Lane, stretches
from torchfpk.fitting.steps import FilterSteps
from torchfpk.paths.heun import Field


def plain_pass(lanes: Sequence[Lane], steps: FilterSteps, varying: Sequence[int]) -> list[Filtered]:
    """The lanes have banks of one size."""
    belief = start = Belief(*map(np.stack, zip(*(lane.start() for lane in lanes), strict=True)))
    errors, periods = np.stack([lane.errors for lane in lanes]), lanes[0].periods()
    found, seen = np.empty((2, len(lanes), steps.seen[-1])), steps.observations
    turning = any(lane.bank.turning for lane in lanes)
    with np.errstate(all="ignore"), torch.no_grad():
        for stretch in stretches(lanes, steps):
            for step, (kind, nodes) in enumerate(
                zip(stretch.kinds, stretch.nodes, strict=True), stretch.first
            ):
                if dt := stretch.lengths[kind]:
                    noise = NoiseStep(*(table[kind].transpose(2, 0, 1) for table in stretch.noise))
                    noise = noise if turning else noise._replace(other=None)
                    field = partial(_field, lanes, torch.from_numpy(nodes))
                    belief = kalman.predict(belief, noise, field, dt, varying, ArrayAlgebra)
                else:
                    belief = start
                for k in range(steps.seen[step], steps.seen[step + 1]):
                    i = seen.states[k]
                    belief, innovation, variance = kalman.update(
                        belief,
                        i,
                        seen.values[k],
                        errors[:, i, None, None],
                        periods[i],
                        ArrayAlgebra,
                    )
                    found[:, :, k] = innovation[:, 0, 0], variance[:, 0, 0]
    return [
        Filtered(found[0, k], found[1, k], Belief(*(part[k] for part in belief)))
        for k in range(len(lanes))
    ]


def _field(
    lanes: Sequence[Lane], times: torch.Tensor, node: int, at: Sequence[np.ndarray]
) -> Field:
    """At states (lanes, points). An entry counts as 0 beyond the domain of its equation."""
    states, time = torch.from_numpy(np.stack(at, 1)), times[node]
    found = np.empty((len(at), 1 + len(lanes[0].system.noises), *at[0].shape))
    for k, (lane, own) in enumerate(zip(lanes, states, strict=True)):
        y = own.unbind()
        for i, (f, row) in enumerate(
            zip(lane.system.drift(time, y), lane.system.sigma(time, y), strict=True)
        ):
            for j, entry in enumerate((f, *row)):
                found[i, j, k] = entry if isinstance(entry, float | int) else entry.numpy()
    found[np.isnan(found)] = 0.0
    return list(found[:, 0]), list(found[:, 1:])


class ArrayAlgebra:
    """The operations of `compiled.matrices.Workspace`, on arrays (lanes, rows, columns)."""

    @staticmethod
    def block(rows: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
        return np.concatenate([np.concatenate(row, -1) for row in rows], -2)

    @staticmethod
    def row_sums(matrix: np.ndarray) -> np.ndarray:
        return matrix.sum(-1, keepdims=True)

    @staticmethod
    def row(matrix: np.ndarray, index: int) -> np.ndarray:
        return matrix[:, index, None]

    @staticmethod
    def partners(matrix: np.ndarray) -> np.ndarray:
        return matrix[:, np.arange(matrix.shape[1]) ^ 1]

    @staticmethod
    def by_column(function: Callable[[Any], Any], matrix: np.ndarray, rows: int) -> np.ndarray:
        return np.stack(function(list(matrix.swapaxes(0, 1))), 1)

    @staticmethod
    def root(matrix: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
        lower, inverse = np.zeros_like(matrix), np.zeros_like(matrix)
        for j in range(matrix.shape[1]):
            earlier = lower[:, j, None, :j]
            rest = matrix[:, j:, j] - (lower[:, j:, :j] * earlier).sum(2)
            pivot = rest[:, :1]
            scale = np.where(pivot > least * np.abs(matrix[:, j, j, None]), pivot**-0.5, 0.0)
            lower[:, j:, j] = rest * scale
            inverse[:, j, :j] = -(earlier @ inverse[:, :j, :j])[:, 0] * scale
            inverse[:, j, j] = scale[:, 0]
        return lower, inverse
