"""The recursion that gives the memory tangent D of one noise along a path, in real numbers.

    D_k(t) = integral over (0, t) of Psi(t, s) g_k(Y(s), s) K_k(t - s) ds

K is the noise's autocovariance, and Psi the flow of the linearised equation, noise included. D can
grow from zero like a root of t, which no interpolation in time can follow, so it is handed on over
the noise's `tangent_scale`: the *scaled* tangent starts at g_k, is smooth, and for white noise is
g_k at all times.

Each mode of the kernel is a vector that is carried by products with the sparse Jacobian. No
matrix is formed or inverted, so the cost is linear in the steps and in the Jacobian's entries.
"""

from dataclasses import dataclass

import numpy as np

from torchfpk.noise.base import Noise
from torchfpk.paths.schedule import INNER, OLDEST, WITHIN


@dataclass(frozen=True, eq=False)
class Memory:
    """Before each move, mode m becomes a z[m] + b z[partners[m]] + c g, for sigma's column g.

    A complex mode is two real ones, each the other's partner. A move leaves twice the modes, which
    saves an operation, and the weights carry the half. White noise has no modes.
    """

    weights: np.ndarray  # (phases, 3, modes): a, b and c
    partners: np.ndarray  # (modes,)
    counted: int  # the modes that come first, and are no imaginary part
    scales: np.ndarray  # (looks, 2): the scaled tangent is these times their sum, and g


def memory(noise: Noise, dt: float, steps: int, looks: tuple[int, ...]) -> Memory:
    """For a tangent that is wanted at some of the steps."""
    scales = np.tile([0.0, 1.0], (len(looks), 1))
    if noise.white:
        return Memory(np.zeros((3, 3, 0)), np.zeros(0, np.int64), 0, scales)
    kernel = noise.kernel(steps, dt)
    decay, counted = kernel.decay, len(kernel.decay)
    turning = np.flatnonzero(decay.imag)
    partners = np.r_[np.arange(counted), turning]
    partners[turning] = np.arange(counted, len(partners))
    weights = np.zeros((3, 3, len(partners)))
    weights[WITHIN, 0] = 0.5
    for phase, intake in ((OLDEST, kernel.oldest), (INNER, kernel.inner)):
        weights[phase, 0] = np.r_[decay.real, decay.real[turning]] / 2
        weights[phase, 1] = np.r_[-decay.imag, decay.imag[turning]] / 2
        weights[phase, 2] = np.r_[intake.real, intake.imag[turning]]
    for row, step in enumerate(looks):
        if step:
            scale = kernel.unit / noise.tangent_scale(step * dt, step * dt)
            scales[row] = scale / 2, scale * kernel.newest
    return Memory(weights, partners, counted, scales)
