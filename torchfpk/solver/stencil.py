"""Central difference stencils, with lengths in cells."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from math import comb, factorial

import numpy as np
from scipy.linalg import circulant

from torchfpk.solver.boundary import Axis

ORDERS = (2, 4, 6, 8, 10, 12)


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

        A difference is what passes the face above a node, less what passes the face below. Nothing
        passes a wall, and the faces near one have the widest stencil that stays inside.
        """
        points, reach = axis.points, self.half_width
        if any(axis.walls) and points < 2 * reach:
            return Stencil(2, bits=self.bits).matrix(derivative, axis)
        if axis.periodic:
            column = np.zeros(points)
            np.add.at(column, np.arange(reach, -reach - 1, -1) % points, self.weights(derivative))
            return circulant(column)
        offsets = np.arange(points) - np.arange(points)[:, None] + reach + 1
        matrix = np.r_[0, self.weights(derivative), 0].take(offsets, mode="clip")
        for wall, side in zip(axis.walls, (1, -1), strict=True):
            if wall and derivative:
                faces = np.zeros((reach + 1, points + reach))
                for nodes in range(1, reach + 1):
                    fitting = self if nodes == reach else Stencil(2 * nodes, bits=self.bits)
                    faces[nodes, : 2 * nodes] = -fitting.weights(derivative).cumsum()[:-1]
                matrix[::side, ::side][:reach] = (
                    side**derivative * np.diff(faces, axis=0)[:, :points]
                )
        return matrix

    def peak(self, derivative: int) -> float:
        """The most that a stencil multiplies any wave by."""
        return float(np.abs(np.fft.rfft(self.weights(derivative), 1024)).max())
