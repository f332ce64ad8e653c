"""A system with terms in its past, as a larger one without them.

Each term becomes the output of a linear filter, whose states follow the model's own. A hidden state
has the name of the state that it follows, so that no message speaks of it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchfpk import limits
from torchfpk.errors import InputError
from torchfpk.expressions.algebra import Node, Sum, Variable, add, term
from torchfpk.expressions.arrays import evaluate
from torchfpk.expressions.calculus import derivative
from torchfpk.expressions.trees import rebuild, states_in
from torchfpk.model.coefficients import Coefficient, rows
from torchfpk.model.hidden import filters
from torchfpk.model.hidden.terms import FIRST, PastTerm
from torchfpk.problem import HiddenStates, Mixture

_RATES = 2 * FIRST  # the index of the variable that stands for the rate of change of state 0
_SHORTEST = 1e-12  # delay, in time scales, that can have states of its own
_RATIO = 3.5  # of the rates of neighbouring modes, at first
_FEWEST_SCALES = 4.0  # of the highest frequency, in a run


@dataclass(frozen=True)
class Resolution:
    """How finely the past is kept. It fixes the hidden states, whatever the parameters are."""

    frequency: float  # the highest that matters, in rad per unit of time
    horizon: float
    ratio: float = _RATIO
    counts: tuple[int, ...] = ()  # the states of each delay; by default from the frequency
    error: float | None = None  # in L1, once it has been measured

    def finer(self) -> "Resolution":
        return Resolution(2 * self.frequency, self.horizon, max(self.ratio**0.85, 2.0))


@dataclass(frozen=True, eq=False)
class SystemParts:
    """What a system is made from."""

    names: tuple[str, ...]
    drift: Coefficient
    sigma: Coefficient
    start: Mixture


def first_resolution(given: SystemParts, terms: Sequence[PastTerm], end: float) -> Resolution:
    """From the frequency at the start, at which a derivative is worth frequency^order."""
    frequency, size = _FEWEST_SCALES / end, len(given.names)
    for _ in range(6):
        worth = [term(Variable(t.state), 1.0 if t.is_delay else frequency**t.value) for t in terms]
        trees = _substituted(given.drift.trees or (), FIRST, worth)
        at = list(given.start.means.T)
        with np.errstate(all="ignore"):
            slopes = [
                [evaluate(derivative(f, j), 0 * at[0], at) for j in range(size)] for f in trees
            ]
        jacobians = np.nan_to_num(np.moveaxis(np.array(slopes), -1, 0), posinf=0, neginf=0)
        frequency = max(float(np.abs(np.linalg.eigvals(jacobians)).max()), _FEWEST_SCALES / end)
    return Resolution(frequency, end)


def rewritten(
    given: SystemParts, terms: Sequence[PastTerm], resolution: Resolution
) -> tuple[SystemParts, HiddenStates, Resolution]:
    """The larger system, what is hidden in it, and the resolution with its `counts`."""
    assert given.drift.trees
    size, noises = len(given.names), len(given.sigma.fields) // len(given.names)
    smooth = _without_noise(given)
    counts = resolution.counts or tuple(
        t.is_delay and filters.delay_states(t.value, resolution.frequency, smooth[t.state])
        for t in terms
    )
    _require_room(size + sum(counts), terms)
    names, lift, outputs, hidden = list(given.names), np.eye(size), [], list[Sum]()
    for each, count in zip(terms, counts, strict=True):
        if each.is_delay and count and each.value * resolution.frequency < _SHORTEST:
            raise InputError(
                f"The delay of {each.text} has become too short for the states that were chosen "
                "for it. Start from a value nearer to it."
            )
        if each.is_delay:
            own = filters.delay(each.value, count)
        else:
            own = filters.caputo(
                each.value, resolution.frequency, resolution.horizon, resolution.ratio
            )
        state = term(Variable(each.state))
        modes = [term(Variable(len(names) + k)) for k in range(len(own.gains))]
        for row, gain in zip(own.matrix.tolist(), own.gains.tolist(), strict=True):
            hidden.append(add([*zip(modes, row, strict=True), (state, gain)]))
        ends = (state, float(own.direct)), (term(Variable(_RATES + each.state)), float(own.lumped))
        outputs.append(add([*zip(modes, own.weights.tolist(), strict=True), *ends]))
        names += [given.names[each.state]] * len(modes)
        lift = np.r_[lift, np.outer(own.rest, np.eye(size)[each.state])]
    _require_room(len(names), terms)

    drift, mixing = _solved_for_rates(
        given, _substituted(given.drift.trees, FIRST, outputs), smooth
    )
    sources = [given.names.index(name) for name in names]
    sigma_fields = tuple(f for i in sources for f in rows(given.sigma.fields, noises)[i])
    start, order = given.start, min((t.value for t in terms if not t.is_delay), default=np.inf)
    return (
        SystemParts(
            tuple(names),
            Coefficient.from_trees(tuple(given.drift.fields[i] for i in sources), drift + hidden),
            _mixed_sigma(given.sigma, mixing, sigma_fields),
            Mixture(start.weights, start.means @ lift.T, lift @ start.covariances @ lift.T),
        ),
        HiddenStates(lift, resolution.horizon if order < 1 else np.inf, order, resolution.error),
        replace(resolution, counts=counts),
    )


def _substituted(trees: Sequence[Sum], first: int, values: Sequence[Sum]) -> list[Sum]:
    """With these in the place of the variables from index `first` on."""

    def changed(node: Node) -> Sum:
        if isinstance(node, Variable) and node.index in range(first, first + len(values)):
            return values[(node.index or 0) - first]
        return rebuild(node, changed)

    return [changed(tree) for tree in trees]


def _without_noise(given: SystemParts) -> list[bool]:
    """Whether each state's rate of change is its drift, with no noise and no term in the past."""
    noises = len(given.sigma.fields) // len(given.names)
    if given.sigma.trees:
        quiet = [tree == Sum(0.0) for tree in given.sigma.trees]
    else:
        import torch

        at = torch.tensor(given.start.means.T, device="cpu")
        quiet = [
            isinstance(g, float) and not g for g in given.sigma.function(at.new_zeros(()), list(at))
        ]
    return [
        all(row) and max(states_in(tree), default=0) < FIRST
        for row, tree in zip(rows(quiet, noises), given.drift.trees or (), strict=True)
    ]


def _solved_for_rates(
    given: SystemParts, drift: list[Sum], smooth: Sequence[bool]
) -> tuple[list[Sum], np.ndarray]:
    """A drift without the states' rates of change, and the matrix by which sigma's rows then mix.

    The rate of a smooth state is its drift. Any other must enter linearly, and is solved for.
    """
    size, unknown = len(smooth), [term(Variable(_RATES + i)) for i in range(len(smooth))]
    drift = _substituted(
        drift, _RATES, [drift[i] if smooth[i] else unknown[i] for i in range(size)]
    )
    rest, mass = _substituted(drift, _RATES, [Sum(0.0)] * size), np.eye(size)
    for i, tree in enumerate(drift):
        for j in (index - _RATES for index in states_in(tree) if index >= _RATES):
            if (slope := derivative(tree, _RATES + j)).terms or not slope.constant:
                name = given.names[j]
                raise InputError(
                    f"drift[{i}] takes caputo({name}, ...), and a noise or another such term acts "
                    f"on {name} directly. It may then only be added, times a constant. For other "
                    "uses, take the derivative of a state such as a displacement."
                )
            mass[i, j] -= slope.constant
    if (np.linalg.eigvals(mass).real <= 0).any():
        raise InputError(
            "The drift feeds a fractional derivative of a state back into that state so strongly "
            "that it blows up at once. Check the sign: a damping is -c*caputo(x, order)."
        )
    mixing = np.linalg.inv(mass)
    return [add(zip(rest, row, strict=True)) for row in mixing.tolist()], mixing


def _mixed_sigma(sigma: Coefficient, mixing: np.ndarray, fields: tuple[str, ...]) -> Coefficient:
    """With rows of zeros for the hidden states."""
    size, extra = len(mixing), len(fields) - len(sigma.fields)

    def mixed(entries: Sequence[Any], total: Callable[[list[tuple[Any, float]]], Any]) -> list[Any]:
        columns = list(zip(*rows(entries, len(entries) // size), strict=True))
        return [
            total([(g, weight) for g, weight in zip(column, row, strict=True) if weight])
            for row in mixing.tolist()
            for column in columns
        ]

    if sigma.trees:
        return Coefficient.from_trees(fields, mixed(sigma.trees, add) + [Sum(0.0)] * extra)

    def function(t: Any, y: Sequence[Any]) -> list[Any]:
        entries = mixed(sigma.function(t, y[:size]), lambda parts: sum(g * w for g, w in parts))
        return entries + [0.0] * extra

    return Coefficient(fields, function)


def _require_room(states: int, terms: Sequence[PastTerm]) -> None:
    if states > limits.STATES:
        raise InputError(
            f"To follow {', '.join(each.text for each in terms)} would take more than the limit of "
            f"{limits.STATES} states. Use fewer such terms, or a delay of fewer periods of the "
            "system's own motion."
        )
