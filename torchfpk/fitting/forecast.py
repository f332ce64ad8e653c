"""The system that goes on from the end of a record.

Given the record, a noise is no longer stationary, nor independent of the states. So its modes
become states, which white noise drives, and all start together from the filter's last belief.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.linalg import block_diag

from torchfpk.expressions import algebra
from torchfpk.expressions.algebra import Node, Signal, Sum, Variable, term
from torchfpk.expressions.trees import rebuild
from torchfpk.fitting.kalman import Belief
from torchfpk.fitting.likelihood import Prediction
from torchfpk.fitting.shaping import Shaping, shaping_of, slowed
from torchfpk.model import Model
from torchfpk.model.coefficients import Coefficient
from torchfpk.model.system import make_system
from torchfpk.noise.fractional import Fractional
from torchfpk.paths.heun import advanced
from torchfpk.problem import Mixture, System
from torchfpk.sampling.pilot import run_pilot

_NEGLIGIBLE = 1e-12  # weight of a Gaussian of the start
_FASTEST = 4.0  # the rate of a mode, times the first time of the forecast or the system's own


class Continuation(Model):
    """A model that begins at the end of a record. Its fields are those of the fitted model."""

    def __init__(self, described: Model, system: System) -> None:
        vars(self).update(vars(described))
        self._problem = replace(described.problem, system=system)


def continued(system: System, prediction: Prediction, now: float, times: Sequence[float]) -> System:
    """Its first states are those of `system`, and its time counts from `now`, as `times` do."""
    shaping, size = shaping_of(prediction.bank), len(system.names)
    kept = np.flatnonzero(prediction.weights > _NEGLIGIBLE)
    laws = (_joint(prediction.last[c], shaping.covariance()) for c in kept)
    means, covariances = map(np.array, zip(*laws, strict=True))
    weights = prediction.weights[kept] / prediction.weights[kept].sum()
    if len(shaping.fading):
        last = replace(
            system, initial=Mixture(weights, means[:, :size], covariances[:, :size, :size])
        )
        own = run_pilot(last, times[-1], torch.device("cpu"), losses=True).rate
        shaping, merging = slowed(shaping, _FASTEST * max(own, 1 / min(t for t in times if t)))
        merging = block_diag(np.eye(size), merging)
        means, covariances = means @ merging.T, merging @ covariances @ merging.T
    ito = system.ito if system.ito and system.ito.noises else None
    build = _from_trees if system.expressions else _from_callables
    return make_system(
        (*system.names, *(f"mode {j + 1}" for j in range(len(shaping.fading)))),
        *build(ito.system if ito else system, now, shaping),
        [Fractional(0.5)] * len(system.noises),
        "ito" if ito else "stratonovich",
        {system.names[state]: circle for state, circle in system.circles.items()},
        Mixture(weights, means, covariances),
        times[-1],
    )


def _joint(belief: Belief, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of the states and the modes, less the rounding below zero."""
    joint = np.block(
        [[belief.covariance, belief.cross], [belief.cross.T, prior - belief.explained]]
    )
    size = np.sqrt(np.r_[np.diagonal(belief.covariance), np.diagonal(prior)].clip(0))
    scale = np.outer(size, size)
    values, vectors = np.linalg.eigh(np.divide(joint, scale, out=0 * scale, where=scale > 0))
    covariance = (vectors * values.clip(0)) @ vectors.T * scale
    return np.r_[belief.mean[:, 0], belief.modes[:, 0]], covariance


def _fields(system: System, shaping: Shaping) -> tuple[tuple[str, ...], tuple[str, ...]]:
    rows, columns = range(len(system.names) + len(shaping.fading)), range(len(system.noises))
    sigma = tuple(f"sigma[{i}][{k}]" for i in rows for k in columns)
    return tuple(f"drift[{i}]" for i in rows), sigma


def _from_trees(system: System, now: float, shaping: Shaping) -> tuple[Coefficient, Coefficient]:
    assert system.expressions
    signals: dict[Signal, Signal] = {}

    def later(node: Node) -> Sum:
        if isinstance(node, Signal):
            return term(signals.setdefault(node, replace(node, times=node.times - now)))
        return Sum(now, ((node, 1.0),)) if node == Variable(None) else rebuild(node, later)

    def of_modes(weights: np.ndarray) -> Sum:
        modes = (term(Variable(len(system.names) + j)) for j in range(len(weights)))
        return algebra.add(zip(modes, weights.tolist(), strict=True))

    noises, drift, sigma = list(map(of_modes, shaping.sums)), [], list[Sum]()
    for f, row in zip(system.expressions.drift, system.expressions.sigma, strict=True):
        entries = [later(g) for g in row]
        pushes = (
            algebra.multiply([(g, 1), (xi, 1)]) for g, xi in zip(entries, noises, strict=True)
        )
        drift.append(algebra.add((part, 1.0) for part in (later(f), *pushes)))
        sigma += map(term, entries, shaping.direct.tolist())
    drift += map(of_modes, shaping.fading)
    sigma += map(Sum, shaping.gains.ravel().tolist())
    fields = _fields(system, shaping)
    return Coefficient.from_trees(fields[0], drift), Coefficient.from_trees(fields[1], sigma)


def _from_callables(
    system: System, now: float, shaping: Shaping
) -> tuple[Coefficient, Coefficient]:
    size, direct = len(system.names), shaping.direct.tolist()

    def of_modes(matrix: np.ndarray, y: Sequence[Any]) -> list[Any]:
        return [advanced(0.0, row, y[size:]) for row in matrix.tolist()]

    def drift(t: Any, y: Sequence[Any]) -> list[Any]:
        rows = zip(system.drift(t + now, y[:size]), system.sigma(t + now, y[:size]), strict=True)
        noises = of_modes(shaping.sums, y)
        return [advanced(f, row, noises) for f, row in rows] + of_modes(shaping.fading, y)

    def sigma(t: Any, y: Sequence[Any]) -> list[Any]:
        rows = system.sigma(t + now, y[:size])
        scaled = [g * share for row in rows for g, share in zip(row, direct, strict=True)]
        return scaled + shaping.gains.ravel().tolist()

    fields = _fields(system, shaping)
    return Coefficient(fields[0], drift), Coefficient(fields[1], sigma)
