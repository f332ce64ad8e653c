"""Central difference stencils, with lengths in cells."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from math import comb, factorial

import numpy as np
from scipy.linalg import circulant

from torchfpk.solver.boundary import Axis

ORDERS = (2, 4, 6, 8, 10, 12)
_AT_A_WALL = {1: np.array([1.0, -1.0]), 2: np.array([-2.0, 2.0])}  # upwind, and reflected


@dataclass(frozen=True)
class Stencil:
    """The differences of one order, for derivatives 0, 1 and 2.

    A `softened` second difference damps the sawtooth about half as fast. It is a node wider on
    each side, and of the same order. No solution needs that damping, and it limits the step.
    """

    order: int
    softened: bool = False
    bits: int = 50  # weights are multiples of 2^-bits, so that they sum to zero exactly

    @property
    def half_width(self) -> int:
        return self.order // 2 + self.softened

    @cache  # noqa: B019 (there are only a few stencils)
    def weights(self, derivative: int) -> np.ndarray:
        """The weights at offsets -half_width to half_width."""
        half, reach = self.order // 2, self.half_width
        if derivative == 0:
            return np.eye(2 * reach + 1)[reach]
        right = np.zeros(reach)
        for k in range(1, half + 1):
            right[k - 1] = Fraction(
                (-1) ** (k + 1) * derivative * factorial(half) ** 2,
                k**derivative * factorial(half - k) * factorial(half + k),
            )
        if derivative == 2 and self.softened:
            # Take away a multiple of sin(kh/2)^(order + 2). For short waves, what is left must
            # stay above the square of the first difference, or the mixed term makes them grow.
            offsets, waves = np.arange(1, reach + 1), np.linspace(1, np.pi, 200)[:, None]
            damping = 2 * (1 - np.cos(waves * offsets)) @ right
            turning = 2 * np.sin(waves * offsets) @ self.weights(1)[reach + 1 :]
            room = ((damping - turning**2) / np.sin(waves[:, 0] / 2) ** (2 * reach)).min()
            power = np.array([(-1) ** k * comb(2 * reach, reach + k) for k in range(1, reach + 1)])
            right += min(damping[-1] / 2, 0.98 * room) * power / 4**reach
        right = np.round(right * 2.0**self.bits) / 2.0**self.bits
        left = (-1) ** derivative * right[::-1]
        return np.r_[left, -left.sum() - right.sum(), right]

    def matrix(self, derivative: int, axis: Axis) -> np.ndarray:
        """The same stencil as a matrix. Values past an absorbing end are zero.

        Column j says where the mass of node j goes. Near a wall it is the widest stencil that
        stays inside, so no mass crosses, and the mean still moves at the speed of the drift.
        """
        points, reach = axis.points, self.half_width
        if axis.periodic:
            column = np.zeros(points)
            np.add.at(column, np.arange(reach, -reach - 1, -1) % points, self.weights(derivative))
            return circulant(column)
        offsets = np.arange(points) - np.arange(points)[:, None] + reach + 1
        matrix = np.r_[0, self.weights(derivative), 0].take(offsets, mode="clip")
        for wall, side in zip(axis.walls, (1, -1), strict=True):
            for node in range(min(reach, points // 2) if wall and derivative else 0):
                narrow = Stencil(2 * node, bits=self.bits)
                column = narrow.weights(derivative)[::-1] if node else _AT_A_WALL[derivative]
                inwards = np.r_[column, np.zeros(points - len(column))]
                matrix[::side, ::side][:, node] = side**derivative * inwards
        return matrix

    def peak(self, derivative: int) -> float:
        """The most that a stencil multiplies any wave by."""
        return float(np.abs(np.fft.rfft(self.weights(derivative), 1024)).max())
