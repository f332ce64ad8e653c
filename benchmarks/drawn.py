"""First-passage problems that are drawn at random, each with its exact answer.

A problem is set up in units of order one, and then given other units, an origin and a disguise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq
from scipy.special import log_ndtr

from torchfpk.model import Model

KINDS = ("brownian", "moving level", "geometric", "ornstein-uhlenbeck", "linear system")
_NODES = 600  # in time, of the integral equation

Law = Callable[[float, float], float]
"""The probability of having reached a level by a time, from 0."""


@dataclass(frozen=True)
class Drawn:
    model: Model
    of: str
    levels: list[float]
    exact: np.ndarray  # (snapshots, levels)


def brownian(level: float, time: float, drift: float = 0.0) -> float:
    """The reflection principle, for dx = drift dt + dW."""
    direct, reflected = (log_ndtr(-(level + s * drift * time) / time**0.5) for s in (-1, 1))
    return float(np.exp(direct) + np.exp(2 * drift * level + reflected))


def ornstein_uhlenbeck(level: float, time: float, rate: float = 1.0) -> float:
    """For dx = -rate x dt + dW, by the integral equation of Buonocore, Nobile and Ricciardi."""

    def kernel(start: float, lag: np.ndarray) -> np.ndarray:
        variance, gap = -np.expm1(-2 * rate * lag) / (2 * rate), level - start * np.exp(-rate * lag)
        density = np.exp(-(gap**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        return (gap / variance - rate * level) * density

    # The nodes are close together where the density rises: at first, or at the very end.
    early, late = min(level**2 / 80, time / 2), np.linspace(0, time, _NODES)[1:]
    times = np.union1d(np.geomspace(early / 10, time, _NODES), late)
    weights = np.gradient(times)
    weights[[0, -1]] /= 2
    lags = times[:, None] - times
    matrix = np.where(lags > 0, kernel(level, np.where(lags > 0, lags, 1.0)), 0) * weights
    density = solve_triangular(np.eye(len(times)) + matrix, kernel(0.0, times), lower=True)
    return float(density @ weights)


def draw(kind: str, random: np.random.Generator) -> Drawn:
    """With three snapshots up to four decades apart, and a level for the first and for the last."""
    size, tick = (float(10 ** random.uniform(-9, 9)) for _ in range(2))
    origin = size * float(random.choice([0, 10 ** random.uniform(0, 6)]))
    times = 10 ** -(random.uniform(0.5, 4) * np.array([1, random.uniform(0.1, 0.9), 0]))
    slope, rate, noise = random.uniform(-3, 2), random.uniform(0.3, 6), size / tick**0.5
    speed, of = slope * size / tick, "x"
    fields: dict = {"state": ["x"], "sigma": [[noise]], "initial": {"mean": [origin]}}

    def law(level: float, time: float) -> float:
        if kind in ("ornstein-uhlenbeck", "linear system"):
            return ornstein_uhlenbeck(level, time, rate)
        return brownian(level, time, slope)

    found = np.array([_level(law, t, 10 ** random.uniform(-7, -0.5)) for t in times[[0, -1]]])
    levels = origin + size * found
    if kind == "brownian":
        fields["drift"] = [speed]
    elif kind == "moving level":
        fields["drift"], of = [0], f"x + {speed!r}*t"
    elif kind == "geometric":
        volatility = random.uniform(0.05, 1.2)
        growth = (slope * volatility + volatility**2 / 2) / tick
        fields |= {"drift": [f"{growth!r}*x"], "sigma": [[f"{volatility / tick**0.5!r}*x"]]}
        fields |= {"calculus": "ito", "initial": {"mean": [size]}}
        levels = size * np.exp(volatility * found)
    elif kind == "ornstein-uhlenbeck":
        fields["drift"] = [f"{-rate / tick!r}*(x - {origin!r})"]
    else:
        # The states are u - mix y and y, where u is Ornstein and Uhlenbeck's, and y follows it.
        mix, gain, own = random.uniform(-2, 2), random.uniform(-3, 3), random.uniform(0.2, 4)
        u = of = f"(x + {mix!r}*y)"
        second = f"({gain!r}*({u} - {origin!r}) - {own!r}*y)/{tick!r}"
        fields |= {
            "state": ["x", "y"],
            "drift": [f"{-rate / tick!r}*({u} - {origin!r}) - {mix!r}*{second}", second],
            "sigma": [[noise, -mix * noise], [0, noise]],
            "initial": {"mean": [origin, 0]},
        }
    model = Model(**fields, hurst=0.5, snapshots=(times * tick).tolist(), name=kind)
    exact = np.array([[law(level, time) for level in found] for time in times])
    return Drawn(model, of, levels.tolist(), exact)


def _level(law: Law, time: float, probability: float) -> float:
    def gap(depth: float) -> float:
        return np.log(law(depth * time**0.5, time) / probability + 1e-300)

    return brentq(gap, 0.02, 9, xtol=0.05) * time**0.5
