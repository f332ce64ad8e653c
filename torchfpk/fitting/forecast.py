"""The system that goes on from the end of a record.

Given the record, a noise is no longer stationary, nor independent of the states. So its modes
become states, which one white noise drives (its innovations form), and they start with the others
from the filter's last belief.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from torchfpk.expressions import algebra
from torchfpk.expressions.algebra import Node, Signal, Sum, Variable, term
from torchfpk.expressions.trees import rebuild
from torchfpk.fitting.kalman import Belief
from torchfpk.fitting.kicks import ModeBank
from torchfpk.fitting.likelihood import Prediction
from torchfpk.model import Model
from torchfpk.model.coefficients import Coefficient
from torchfpk.model.system import make_system
from torchfpk.noise.fractional import Fractional
from torchfpk.noise.modes import Modes
from torchfpk.paths.heun import advanced
from torchfpk.problem import Mixture, System

_NEGLIGIBLE = 1e-12  # weight of a Gaussian of the start


class Continuation(Model):
    """A model whose time 0 is the end of a record. It describes itself as the model that it continues."""

    def __init__(self, described: Model, system: System) -> None:
        vars(self).update(vars(described))
        self._problem = replace(described.problem, system=system)


def continued(system: System, prediction: Prediction, now: float, horizon: float) -> System:
    """Its first states are those of `system`, and its time counts from `now`."""
    bank, written = prediction.bank, system.ito.system if system.ito else system
    fading, gains = innovations_form(bank)
    prior = solve_continuous_lyapunov(fading, -gains @ gains.T) if len(fading) else fading
    kept = np.flatnonzero(prediction.weights > _NEGLIGIBLE)
    means, covariances = zip(*(_joint(prediction.last[c], prior) for c in kept), strict=True)
    start = Mixture(
        prediction.weights[kept] / prediction.weights[kept].sum(),
        np.array(means),
        np.array(covariances),
    )
    names = (*system.names, *(f"mode {j + 1}" for j in range(len(fading))))
    white = np.sqrt(bank.white.clip(0))
    build = _from_trees if written.expressions else _from_callables
    drift, sigma = build(written, now, bank.members & ~bank.imaginary, white, fading, gains)
    return make_system(
        names,
        _coefficient([f"drift[{i}]" for i in range(len(names))], drift),
        _coefficient(
            [f"sigma[{i}][{k}]" for i in range(len(names)) for k in range(len(white))], sigma
        ),
        [Fractional(0.5)] * len(white),
        "ito" if system.ito and system.ito.noises else "stratonovich",
        {system.names[state]: circle for state, circle in system.circles.items()},
        start,
        horizon,
    )


def innovations_form(bank: ModeBank) -> tuple[np.ndarray, np.ndarray]:
    """F and G of dz = F z dt + G dW. A noise is the sum of its modes, plus sqrt(white) dW/dt.

    A mode's gain is its weight over the spectrum's factor of minimum phase, at the mode's rate.
    Poisson's integral gives that factor from the logarithm of the spectrum.
    """
    fading, gains = np.diag(-bank.rates.real), np.zeros(bank.members.T.shape)
    for j in np.flatnonzero(bank.imaginary):
        fading[j - 1, j], fading[j, j - 1] = bank.rates[j].imag, -bank.rates[j].imag
    for k, own in enumerate(bank.members):
        if own.any():
            rates, counted = bank.rates[own], own & ~bank.imaginary
            spacing = min(0.02, max(1e-4, (rates.real / np.abs(rates)).min() / 4))
            logs = np.log(np.abs(rates))
            omega = np.exp(np.arange(logs.min() - 25, logs.max() + 25, spacing))
            modes = Modes(max(bank.white[k], 0), bank.rates[counted], bank.weights[counted])
            level = np.log(math.pi * np.abs(modes.density(omega)) + 1e-300)
            factor = [
                level @ (rate * omega / (rate**2 + omega**2)) * spacing / math.pi for rate in rates
            ]
            gains[own, k] = (bank.weights[own] / np.exp(factor)).real
    return fading, gains


def _joint(belief: Belief, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of the states and the modes, less the rounding below zero."""
    covariance = np.block(
        [[belief.covariance, belief.cross], [belief.cross.T, prior - belief.explained]]
    )
    size = np.sqrt(np.r_[np.diagonal(belief.covariance), np.diagonal(prior)].clip(0))
    scale = np.outer(size, size)
    values, vectors = np.linalg.eigh(np.divide(covariance, scale, out=0 * scale, where=scale > 0))
    return np.r_[belief.mean[:, 0], belief.modes[:, 0]], (
        vectors * values.clip(0)
    ) @ vectors.T * scale


def _coefficient(fields: Sequence[str], entries: Any) -> Coefficient:
    build: Callable[..., Coefficient] = Coefficient if callable(entries) else Coefficient.from_trees
    return build(tuple(fields), entries)


def _from_trees(
    system: System,
    now: float,
    sums: np.ndarray,
    white: np.ndarray,
    fading: np.ndarray,
    gains: np.ndarray,
) -> tuple[Any, Any]:
    assert system.expressions
    signals: dict[Signal, Signal] = {}

    def later(node: Node) -> Sum:
        if isinstance(node, Signal):
            return term(signals.setdefault(node, replace(node, times=node.times - now)))
        return Sum(now, ((node, 1.0),)) if node == Variable(None) else rebuild(node, later)

    def of_modes(weights: np.ndarray) -> Sum:
        modes = (term(Variable(len(system.names) + j)) for j in range(len(weights)))
        return algebra.add(zip(modes, weights.astype(float).tolist(), strict=True))

    drift, sigma = [], []
    for f, row in zip(system.expressions.drift, system.expressions.sigma, strict=True):
        entries = [later(g) for g in row]
        pushes = (
            algebra.multiply([(g, 1), (of_modes(own), 1)])
            for g, own in zip(entries, sums, strict=True)
        )
        drift.append(algebra.add((part, 1.0) for part in (later(f), *pushes)))
        sigma += map(term, entries, white.tolist())
    return [*drift, *map(of_modes, fading)], [*sigma, *map(Sum, gains.ravel().tolist())]


def _from_callables(
    system: System,
    now: float,
    sums: np.ndarray,
    white: np.ndarray,
    fading: np.ndarray,
    gains: np.ndarray,
) -> tuple[Any, Any]:
    size = len(system.names)

    def of_modes(weights: np.ndarray, y: Sequence[Any]) -> Any:
        return sum(float(weights[j]) * y[size + j] for j in np.flatnonzero(weights))

    def drift(t: Any, y: Sequence[Any]) -> list[Any]:
        noises = [of_modes(own, y) for own in sums]
        rows = zip(system.drift(t + now, y[:size]), system.sigma(t + now, y[:size]), strict=True)
        return [advanced(f, row, noises) for f, row in rows] + [of_modes(row, y) for row in fading]

    def sigma(t: Any, y: Sequence[Any]) -> list[Any]:
        rows = system.sigma(t + now, y[:size])
        scaled = [g * share for row in rows for g, share in zip(row, white.tolist(), strict=True)]
        return scaled + gains.ravel().tolist()

    return drift, sigma
