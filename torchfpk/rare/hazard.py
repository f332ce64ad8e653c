"""The rate of first passage late in a short run, from which a longer one follows.

The rate counts first crossings alone, among the paths that have had none. So crossings that come in
clumps count once. It is measured in the last part of the run, and tested against the part before.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from torchfpk.rare.crossings import FLOOR, Crossings
from torchfpk.rare.inputs import Inputs
from torchfpk.rare.mixing import influencing, persistence
from torchfpk.rare.peaks import PathPeaks
from torchfpk.rare.replicas import Estimate
from torchfpk.rare.sampling import Outcome
from torchfpk.rare.splitting import Stratum
from torchfpk.rare.table import PassageTable, tabulate
from torchfpk.runtime import distributed
from torchfpk.sampling.integrator import Integrator, wrap

_PARTS = 0.4, 0.6  # of the run: where the two parts begin
_SPENT = 0.02  # a survival so small that the rest of the curve hardly counts
_FALLING = 0.4  # over the last part; an exponential that falls so far falls by twice as much
_STEADY, _SURE = 0.1, 1.5  # the change of the rate that passes, and the standard errors besides
_LATER_TIMES = 100


@dataclass(frozen=True, eq=False)
class Hazard:
    """The rate at each level."""

    value: np.ndarray
    lower: np.ndarray  # of the 95% interval, which allows for the step and for `change`
    upper: np.ndarray
    error: np.ndarray  # relative standard error
    bias: np.ndarray  # relative, from the step, and beyond its own noise
    change: np.ndarray  # of its logarithm from one part to the next, beyond its noise

    @property
    def steady(self) -> bool:
        return bool((self.change <= _STEADY).all())


class LateCrossings(Crossings):
    """Two more rows of events follow those at `times`: a first crossing in either part.

    Most paths are led by the quantity's peak in those parts, unless they have crossed before.
    """

    more_rows = 2

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        end = self.clock.end
        self.parts = [
            *(int(np.abs(self.times - s * end).argmin()) for s in _PARTS),
            len(self.times) - 1,
        ]
        self.since = float(self.times[self.parts[0]])
        self._states = [k for k in influencing(self.system, self.quantity) if k < self.system.size]
        steps = [round(_PARTS[0] * self.clock.steps), self.clock.steps]
        self._ends = Integrator(self.system, self.clock, self.like, steps, self._states)
        self._survivors: list[tuple[np.ndarray, np.ndarray]] = []

    def reached(self, *arguments: Any) -> Tensor:
        sums = super().reached(*arguments)
        return torch.cat([sums, sums[:, self.parts].diff(dim=1).clamp_min(0)], dim=1)

    def aim(self, estimate: Estimate) -> np.ndarray:
        """No more paths are spent on a run that is seen to be too short."""
        wanted = np.zeros(estimate.value.shape, dtype=bool)
        if self.hazard(estimate).steady:
            wanted[:-2] = super().aim(estimate.rows(len(self.times)))
            wanted[-1] = (estimate.value[-1] > FLOOR) & ~self._spent(estimate)
        return wanted

    def note(self, source: Inputs, stratum: Stratum, found: PathPeaks) -> None:
        inputs = source.starts(stratum.inputs), source.increments(stratum.inputs)
        states = wrap(self.system, self._ends(*inputs).states, self._states).cpu().numpy()
        kept = np.isfinite(states).all((0, 1))
        kept[found.paths[found.passed[:, -1] == len(self.levels)]] = False
        self._survivors.append((stratum.weights.cpu().numpy()[kept], states[..., kept]))

    def persistence(self, rarest: float) -> float:
        """That of the paths which never reach the top level, from the first part to the end."""
        found = 0.0
        if sum(len(weights) for weights, _ in self._survivors):
            weights, states = (
                np.concatenate(each, -1) for each in zip(*self._survivors, strict=True)
            )
            found = persistence(weights, states[0], states[1], rarest)
        return float(distributed.largest(torch.tensor(found, device="cpu")))

    def _spent(self, estimate: Estimate) -> np.ndarray:
        """The levels at which few paths are left, and those are not trapped but still crossing."""
        before, after = 1 - estimate.value[self.parts[1:]]
        return (after <= _SPENT) & ((after <= _FALLING * before) | (after * estimate.chains < 1))

    def hazard(self, estimate: Estimate) -> Hazard:
        lengths, crossed = np.diff(self.times[self.parts])[:, None], estimate.value[self.parts]
        survival = (1 - crossed).clip(1 / estimate.chains)
        before, rate = np.log1p(estimate.value[-2:] / survival[1:]) / lengths
        spread = estimate.error[self.parts[1:]] * crossed[1:] / survival[1:]
        errors, spent = np.hypot(estimate.error[-2:], spread), self._spent(estimate)
        judged = ~spent & (np.maximum(before, rate) * self.clock.end > 100 * FLOOR)
        change = np.abs(np.log(before.clip(1e-300) / rate.clip(1e-300))) * judged
        noise = np.hypot(*errors)
        reach = stdtrit(estimate.freedom, 0.975) * errors[1] + estimate.bias[-1]
        reach += (change - noise).clip(0, 20) / 2
        # Where next to no path is left, the mean rate so far will do for the rest.
        rate, reach = np.where(
            spent, [-np.log(survival[-1]) / self.clock.end, 1 + 0 * reach], [rate, reach]
        )
        unseen = max(estimate.unseen, FLOOR) / lengths[1] / survival[-1]
        return Hazard(
            rate,
            rate * np.exp(-reach),
            np.where(rate > 0, rate * np.exp(reach), unseen),
            errors[1] * ~spent,
            estimate.sure_bias[-1] * ~spent,
            (change - _SURE * noise).clip(0),
        )


def short_table(outcome: Outcome[LateCrossings]) -> PassageTable:
    """That of the short run itself."""
    own = outcome.estimate.rows(len(outcome.target.times))
    return tabulate(replace(outcome, estimate=own))  # type: ignore[arg-type]


def continued(table: PassageTable, hazard: Hazard, snapshots: tuple[float, ...]) -> PassageTable:
    """A table that goes on to the last snapshot, with survivors that cross at a constant rate."""
    end = table.times[-1]
    later = np.array([time for time in snapshots if time > end])
    even = np.linspace(end, later[-1], _LATER_TIMES + 1)[1:]
    times = np.union1d(later, even[np.abs(even[:, None] - later).min(1) > 1e-9 * later[-1]])
    gaps = (times - end)[:, None]

    def onwards(chance: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return chance - (1 - chance) * np.expm1(-rate * gaps)

    first = table.value[-1]
    value, left = onwards(first, hazard.value), np.exp(-hazard.value * gaps)
    # What a relative change of the first probability, and of the rate, does to each later one.
    shares = np.array([first * left, (1 - first) * left * hazard.value * gaps]) / value.clip(1e-300)
    more = PassageTable(
        times,
        np.full(len(times), table.dt[-1]),
        value,
        onwards(table.lower[-1], hazard.lower),
        onwards(table.upper[-1], hazard.upper),
        shares[0] * table.error[-1] + shares[1] * hazard.error,
        shares[0] * table.bias[-1] + shares[1] * hazard.bias,
        onwards(table.doubt[-1], table.doubt[-1] / (end * _PARTS[0]) * (hazard.upper > 0))
        * (1 - value),
    )
    return more.after(table)
