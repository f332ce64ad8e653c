"""The initial distribution: a Gaussian, a point, or a mixture of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchfpk import limits
from torchfpk.errors import InputError
from torchfpk.model import values
from torchfpk.model.equations import evaluated
from torchfpk.problem import Mixture

_ROUND_OFF = 1e-9  # on correlations, so that the tests below hold in any units


def read_initial(value: Any, states: int, params: Mapping[str, float] = {}) -> Mixture:
    """`{mean, cov}` or `{mixture: [{weight, mean, cov}, ...]}`. Weights are relative."""
    fields = values.mapping(value, "initial", ("mean", "cov", "mixture"))
    if "mixture" not in fields:
        parts = {"initial": values.mapping(fields, "initial", ("mean", "cov"), ("mean",))}
    elif len(fields) > 1:
        raise InputError("initial has a mixture beside a mean or cov. Give one or the other.")
    else:
        listed = values.items(fields["mixture"], "initial.mixture", "{weight, mean, cov}")
        values.at_most(len(listed), limits.COMPONENTS, "mixture components")
        parts = {}
        for index, part in enumerate(listed):
            where = f"initial.mixture[{index}]"
            parts[where] = values.mapping(
                part, where, ("weight", "mean", "cov"), ("weight", "mean")
            )
    weights, means, covariances = [], [], []
    for where, written in parts.items():
        part = evaluated(written, params, where)
        weights.append(values.number(part.get("weight", 1), f"{where}.weight"))
        if weights[-1] <= 0:
            raise InputError(f"{where}.weight must be positive, but it is {weights[-1]:g}.")
        wanted = f"{states} numbers, one per state"
        mean = [part["mean"]] if states == 1 and not values.is_list(part["mean"]) else part["mean"]
        means.append(values.numbers(mean, f"{where}.mean", wanted, states))
        covariances.append(_covariance(part.get("cov", 0), f"{where}.cov", states))
    relative = np.array(weights) / max(weights)
    return Mixture(relative / relative.sum(), np.array(means), np.array(covariances))


def describe_initial(start: Mixture, states: int | None = None) -> dict[str, Any]:
    """The distribution of the first `states` in the form that `read_initial` reads."""
    parts = [
        {"mean": mean[:states].tolist(), "cov": covariance[:states, :states].tolist()}
        for mean, covariance in zip(start.means, start.covariances, strict=True)
    ]
    if len(parts) == 1:
        return parts[0]
    weighted = zip(start.weights.tolist(), parts, strict=True)
    return {"mixture": [{"weight": weight, **part} for weight, part in weighted]}


def points_near(start: Mixture, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Fixed, scattered values of each state close to the start, at which to try the equations."""
    spread = np.sqrt(np.diagonal(start.covariances[0]))
    spread = np.where(spread > 0, spread, 1e-3 * np.abs(start.means[0]) + 1e-9)
    offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (*shape, len(spread)))
    return list(np.moveaxis(start.means[0] + spread * offsets, -1, 0))


def points_about(start: Mixture, count: int) -> list[np.ndarray]:
    """The same, of which only a third stay close: a term that is idle there may act further off.

    A third are moved by 0.01 to 10, and a third lie that far from the origin.
    """
    rng = np.random.default_rng(0)
    kind = np.arange(count) % 3
    reach = np.geomspace(0.01, 10, count) * (kind > 0)
    return [y * (kind < 2) + reach * rng.normal(size=count) for y in points_near(start, (count,))]


def _covariance(value: Any, where: str, states: int) -> np.ndarray:
    if not values.is_list(value):
        matrix = values.number(value, where) * np.eye(states)
    else:
        rows = values.items(value, where, f"{states} variances or {states} rows", states)
        wanted = f"{states} numbers"
        if any(map(values.is_list, rows)):
            matrix = np.array(
                [values.numbers(row, f"{where}[{i}]", wanted, states) for i, row in enumerate(rows)]
            )
        else:
            matrix = np.diag(values.numbers(rows, where, wanted))
    variances = np.diagonal(matrix)
    refusal = f"{where} is not positive semi-definite"
    if (variances < 0).any():
        raise InputError(f"{refusal}: the variance {variances.min():g} is negative.")
    deviations = np.sqrt(variances)
    largest = np.outer(deviations, deviations)
    if (np.abs(matrix) > largest * (1 + _ROUND_OFF)).any():
        raise InputError(
            f"{refusal}: a covariance may not exceed the product of its two standard deviations."
        )
    correlation = np.divide(matrix, largest, out=np.zeros_like(matrix), where=largest > 0)
    if np.abs(correlation - correlation.T).max() > _ROUND_OFF:
        raise InputError(f"{where} is not symmetric. Give the same number on both sides.")
    if np.linalg.eigvalsh(correlation)[0] < -_ROUND_OFF:
        raise InputError(f"{refusal}: its correlations contradict each other. Weaken them.")
    return matrix / 2 + matrix.T / 2
