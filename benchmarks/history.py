"""Paths of systems with a past, by plain NumPy that keeps all of it and shares no product code."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import toeplitz

Force = Callable[
    [np.ndarray, np.ndarray, Callable[[float], np.ndarray], Callable[[float], np.ndarray]],
    np.ndarray,
]
"""Of x, v, the derivative of x of an order, and x a delay ago."""


def oscillator(
    force: Force,
    sigma: float,
    hurst: float,
    start: float,
    end: float,
    steps: int,
    paths: int,
    seed: int = 0,
) -> np.ndarray:
    """(x, v) at the end, for x'' = force + sigma xi from x = start at rest, by Heun's method.

    The derivative is the exact one of the straight lines between the steps.
    """
    dt, lags = end / steps, np.arange(steps + 1.0)
    power = np.abs(np.r_[-1, lags]) ** (2 * hurst)
    root = np.linalg.cholesky(toeplitz(np.diff(power, 2) / 2)) * dt**hurst * sigma
    kicks = root @ np.random.default_rng(seed).standard_normal((steps, paths))
    x, v = np.full((steps + 1, paths), float(start)), np.zeros(paths)

    def acceleration(now: int, v: np.ndarray) -> np.ndarray:
        def derivative(order: float) -> np.ndarray:
            weights = np.diff(lags[: now + 1] ** (1 - order))[::-1] / math.gamma(2 - order)
            return np.diff(weights, prepend=0, append=0) @ x[: now + 1] / -(dt**order)

        def delayed(tau: float) -> np.ndarray:
            index, share = divmod(max(now - tau / dt, 0), 1)
            return x[int(index)] * (1 - share) + x[min(int(index) + 1, now)] * share

        return force(x[now], v, derivative, delayed)

    for now, kick in enumerate(kicks):
        before = acceleration(now, v)
        guess = v + before * dt + kick
        x[now + 1] = x[now] + (v + guess) * dt / 2
        v = v + (before + acceleration(now + 1, guess)) * dt / 2 + kick
    return np.array([x[-1], v])


def deviation(transfer: Callable[[np.ndarray], np.ndarray], hurst: float, end: float) -> float:
    """That of a linear system's response at `end`, from rest, to fractional noise.

    The response to an impulse is the inverse Laplace transform of `transfer`, by a damped FFT.
    """
    count, steps = 2**17, 2000
    dt, damping = 4 * end / count, 3 / end
    s = damping + 2j * np.pi * np.fft.rfftfreq(count, dt)
    # The response to a step is continuous, and its differences weight the noise's increments.
    step = np.fft.irfft(transfer(s) / s, count) / dt * np.exp(damping * dt * np.arange(count))
    weights = (
        np.diff(np.interp(np.linspace(0, end, steps + 1), dt * np.arange(count), step))
        * steps
        / end
    )
    covariance = np.diff(np.abs(np.arange(-1.0, steps + 1)) ** (2 * hurst), 2) / 2
    return float(np.sqrt(weights @ toeplitz(covariance) @ weights) * (end / steps) ** hurst)
