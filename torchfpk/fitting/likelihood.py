"""The likelihood of some records as a function of a model's parameters."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.calculus import derivative
from torchfpk.expressions.jumps import state_jump
from torchfpk.expressions.trees import states_in
from torchfpk.fitting.kalman import Belief
from torchfpk.fitting.kicks import ModeBank
from torchfpk.fitting.lanes import Filtered, Lane
from torchfpk.fitting.plain import plain_pass
from torchfpk.fitting.records import Record, Sensors
from torchfpk.fitting.steps import FilterSteps, TimeScales, plan_steps
from torchfpk.fitting.vectorised import vectorised_pass
from torchfpk.model import Model
from torchfpk.model.callables.adapter import on_arrays
from torchfpk.model.initial import points_about
from torchfpk.model.variation import with_values
from torchfpk.noise import rational
from torchfpk.noise.base import Noise
from torchfpk.noise.coloured import Coloured
from torchfpk.noise.fractional import Fractional
from torchfpk.noise.modes import RATIO, ModeSum, fractional_modes
from torchfpk.paths.derivatives import functions
from torchfpk.problem import System

Values = Mapping[str, float]

MEMORY = "H - 1/2"
"""A key of `Values` that gives every white noise a memory, and can be no parameter's name."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """How one set of parameters foresees each observation from those before it."""

    innovations: np.ndarray
    variances: np.ndarray
    log_likelihood: float  # minus infinity if the filter broke down
    bank: ModeBank
    last: tuple[Belief, ...]  # at the end of the last record, from each Gaussian of the start
    weights: np.ndarray  # of those, given that record

    @property
    def standardised(self) -> np.ndarray:
        return self.innovations / np.sqrt(self.variances)


class Likelihood:
    """`division` cuts each of the filter's steps in so many. `model` must last to their end."""

    def __init__(
        self,
        model: Model,
        records: Sequence[Record],
        sensors: Sensors,
        division: int = 1,
        scales: TimeScales | None = None,
    ) -> None:
        self.model, self.records, self.sensors, self.division = model, records, sensors, division
        self.scales = scales or TimeScales.of(records)
        self.rational: dict[int, rational.RationalFit] = {}  # by noise; kept while it serves

    def other(self, records: Sequence[Record] | None = None, division: int = 0) -> "Likelihood":
        """The same filter on other records, or with other steps."""
        made = Likelihood(
            self.model,
            records or self.records,
            self.sensors,
            division or self.division,
            self.scales,
        )
        made.rational = dict(self.rational)
        return made

    @cached_property
    def steps(self) -> FilterSteps:
        return plan_steps(self.records, self.model.problem.system, self.scales.mean, self.division)

    def __call__(self, sets: Sequence[Values]) -> list[Prediction]:
        """The other sets must be near the first, or else have its noises."""
        named = ({name: x for name, x in values.items() if name != MEMORY} for values in sets)
        models = [with_values(self.model, values) for values in named]
        systems = [model.problem.system for model in models]
        lanes = []
        for index, (model, system) in enumerate(zip(models, systems, strict=True)):
            white = Fractional(0.5 + sets[index].get(MEMORY, 0.0))
            noises = enumerate(white if noise.white else noise for noise in system.noises)
            bank = ModeBank.of([self._modes(k, noise, not index) for k, noise in noises])
            errors = self.deviations(model._fields["params"]) ** 2
            lanes += [Lane(system, bank, errors, c) for c in range(len(system.initial.weights))]
        by_size = defaultdict(list)
        for lane in lanes:
            by_size[len(lane.bank.rates)].append(lane)
        run = vectorised_pass if systems[0].expressions else plain_pass
        varying = varying_columns(systems[0], self.scales.end)
        found: dict[Lane, Filtered] = {}
        for group in by_size.values():
            found |= dict(zip(group, run(group, self.steps, varying), strict=True))
        count = len(lanes) // len(sets)
        own = (lanes[first : first + count] for first in range(0, len(lanes), count))
        return [_mixed(each[0], [found[lane] for lane in each], self.steps.firsts) for each in own]

    def deviations(self, params: Values) -> np.ndarray:
        """The standard deviation of each state's sensor."""
        found = np.zeros(len(self.model.problem.system.names))
        for state, error in self.sensors.items():
            found[state] = params[error] if isinstance(error, str) else error
        return found

    def _modes(self, column: int, noise: Noise, leading: bool) -> ModeSum:
        scales = self.scales
        # Finer steps add modes, and leave the rates of the others as they are.
        finer = math.log(scales.shortest * self.division / scales.usual, RATIO)
        shortest = scales.shortest / RATIO ** max(0, round(finer))
        if isinstance(noise, Fractional):
            return fractional_modes(noise, shortest, scales.end)
        assert isinstance(noise, Coloured)
        if kept := self.rational.get(column):
            modes, misfit = kept.follow(noise)
            if not leading or misfit <= 1.5 * max(kept.misfit, rational.TOLERANCE):
                return modes
        self.rational[column] = rational.fit_rational(noise, shortest, scales.usual, scales.end)
        return self.rational[column].follow(noise)[0]


def _mixed(lane: Lane, parts: Sequence[Filtered], firsts: np.ndarray) -> Prediction:
    """Each Gaussian of the start is weighed by how well it has foreseen its record so far."""
    last, prior = tuple(part.last for part in parts), lane.system.initial.weights
    innovations, variances = (np.stack([part[k] for part in parts]) for k in (0, 1))
    with np.errstate(all="ignore"):
        logs = -0.5 * (np.log(2 * math.pi * variances) + innovations**2 / variances)
        if len(parts) == 1:
            total, weights, mean, variance = logs.sum(), prior, innovations[0], variances[0]
        else:
            total, before = 0.0, []
            for own in np.split(logs, firsts[1:-1], axis=1):
                running = np.c_[np.log(prior), own].cumsum(1)
                evidence = np.logaddexp.reduce(running)
                total, shares = total + evidence[-1], np.exp(running - evidence)
                before.append(shares[:, :-1])
            weights, shares = shares[:, -1], np.concatenate(before, 1)
            mean = (shares * innovations).sum(0)
            variance = (shares * (variances + (innovations - mean) ** 2)).sum(0)
    total = float(total) if np.isfinite(total) else -math.inf
    return Prediction(mean, variance, total, lane.bank, last, weights)


def varying_columns(system: System, end: float) -> list[int]:
    """The columns of sigma that depend on the state."""
    return [
        k for k, values in enumerate(_on_lines(system, end)[1:]) if np.ptp(values, axis=1).any()
    ]


def is_linear(system: System, end: float) -> bool:
    """Whether the drift is affine in the states, and sigma is free of them."""
    first, middle, last = _on_lines(system, end)[0].swapaxes(0, 1)
    straight = np.abs(first + last - 2 * middle) <= 1e-9 * (np.abs(first) + np.abs(last))
    if system.expressions:
        straight = np.array([_is_affine(tree) for tree in system.expressions.drift])
    return bool(straight.all()) and not system.circles and not varying_columns(system, end)


def _on_lines(system: System, end: float) -> list[np.ndarray]:
    """The drift and each column of sigma at the ends and middles of lines, (entries, 3, lines)."""
    ends = np.reshape(points_about(system.initial, 128), (-1, 2, 64))
    states = list(np.stack([ends[:, 0], ends.mean(1), ends[:, 1]], 1))
    times = np.linspace(0, end, 64)
    return [np.array(on_arrays(function, times, states)) for function in functions(system)]


def _is_affine(tree: Sum) -> bool:
    jumps = state_jump(tree)
    return not jumps and not any(states_in(derivative(tree, i)) for i in states_in(tree))
