"""The law of a quantity that is a function of a result's states, from their density.

The density is interpolated at the points of a Fibonacci lattice, which lines up with neither axis.
Each point then carries its mass to the quantity's value there.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from torchfpk.errors import InputError
from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.arrays import evaluate
from torchfpk.expressions.trees import is_timed, states_in
from torchfpk.model.quantities import recorded_quantities
from torchfpk.result.depth import unresolved
from torchfpk.result.derivative import Derivative
from torchfpk.result.layout import ESTIMATE_PREFIX, SENSITIVITY
from torchfpk.result.marginal import Marginal, Side
from torchfpk.result.run import escaped, record, stored

_POINTS, _STRIDE = 514_229, 317_811
_NODES = 201
_OUTSIDE = 1e-6  # the mass that the nodes may leave out at each end, or on which it is undefined
_FAR = 1e-4
_GHOSTS = 8  # nodes beyond each end of a period


@dataclass(frozen=True, eq=False)
class WeightedValues:
    """A law as masses at some values, which are in no order."""

    values: np.ndarray
    masses: np.ndarray

    def exceedance(self, levels: np.ndarray, side: Side) -> np.ndarray:
        values = {"both": np.abs(self.values), "above": self.values, "below": -self.values}[side]
        levels = -levels if side == "below" else levels
        order = np.argsort(levels)
        between = np.bincount(np.searchsorted(levels[order], values), self.masses, len(levels) + 1)
        return between[:0:-1].cumsum()[::-1][np.argsort(order)]

    def quantile(self, probabilities: np.ndarray) -> np.ndarray:
        """Counted from the nearer end. NaN where there is too little mass."""
        order = np.argsort(self.values)
        lower, upper = (
            np.interp(
                share,
                np.maximum.accumulate(self.masses[way].cumsum()),
                self.values[way],
                right=np.nan,
            )
            for way, share in ((order, probabilities), (order[::-1], 1 - probabilities))
        )
        return np.where(probabilities <= 0.5, lower, upper)

    def moments(self) -> np.ndarray:
        shares = self.masses / self.masses.sum()
        offsets = self.values - (mean := shares @ self.values)
        with np.errstate(divide="ignore", invalid="ignore"):
            std = np.sqrt(shares @ offsets**2)
            std *= std > 1e-12 * abs(mean)
            offsets /= std or np.nan
        squares = offsets**2
        return np.array([mean, std, shares @ (squares * offsets), shares @ squares**2])

    def outlying(self) -> np.ndarray:
        """The share of the variance that lies in the outermost `_FAR` of the mass."""
        mean, low, high = self.moments()[0], *self.quantile(np.array([_FAR, 1 - _FAR]))
        parts = self.masses.clip(0) * (self.values - mean) ** 2
        return np.array(
            parts[(self.values < low) | (self.values > high)].sum() / (parts.sum() or 1)
        )

    def density(self, nodes: np.ndarray) -> np.ndarray:
        """Each mass is shared between the nodes beside it. An end node has half a cell."""
        places = (self.values - nodes[0]) / (step := nodes[1] - nodes[0])
        inside = (places >= 0) & (places <= len(nodes) - 1)
        left = np.minimum(places[inside].astype(int), len(nodes) - 2)
        right = self.masses[inside] * (places[inside] - left)
        shares = np.bincount(left, self.masses[inside] - right, len(nodes))
        shares += np.bincount(left + 1, right, len(nodes))
        shares[[0, -1]] *= 2
        return shares / step


class Pushforward:
    """One of the model's quantities, at a result's snapshots."""

    def __init__(self, dataset: xr.Dataset, name: str) -> None:
        self._dataset, self._name, self._model = dataset, name, record(dataset, "model")
        self.times, self._shown = dataset["time"].values, record(dataset, "states")
        self.remedy = f"Solve again with model.replace(observe=[{name!r}])"
        self._tree, states = recorded_quantities(self._model, {})[name], self._model["state"]
        if absent := [states[k] for k in states_in(self._tree) if states[k] not in self._shown]:
            raise InputError(
                f"{name} depends on {', '.join(absent)}, and this result is of "
                f"{', '.join(self._shown)}. {self.remedy}."
            )
        if (lost := escaped(dataset)) is not None and lost.any():
            raise InputError(
                f"Paths escape, and the density does not say what {name} is on them. {self.remedy}."
            )
        if is_timed(self._tree) and "stationary_time" in record(dataset, "statistics"):
            raise InputError(
                f"{name} depends on time, so it has no stationary law. Leave out stationary."
            )
        if not len(self.times):
            raise InputError("The run stopped before its first snapshot. `failure` says why.")

    def answer(
        self, question: Callable[[WeightedValues], np.ndarray], wrt: str | None = None
    ) -> np.ndarray:
        """At each snapshot. A parameter may change both the density and the quantity itself."""
        pdf = self._dataset["pdf"].values
        if wrt is None:
            return np.array(list(map(question, self._laws(self._tree, pdf))))
        derivative = Derivative.of(self._dataset, wrt)
        step = float(self._dataset[SENSITIVITY + "step"][derivative.index]) / 2
        sides = []
        for h in (step, -step):
            moved = {wrt: Sum(self._model["params"][wrt] + h)}
            tree = recorded_quantities(self._model, moved)[self._name]
            laws = self._laws(tree, pdf + h * derivative.stored("pdf").values)
            sides.append(np.array(list(map(question, laws))))
        return (sides[0] - sides[1]) / (2 * step)

    def nodes(self) -> np.ndarray:
        """Evenly spaced values that hold the law at every snapshot."""
        ends = self.answer(lambda law: law.quantile(np.array([_OUTSIDE, 1 - _OUTSIDE])))
        if not (low := np.nanmin(ends)) < (high := np.nanmax(ends)):
            raise InputError(f"{self._name} has one value, and no density. Ask for its moments.")
        return np.linspace(low, high, _NODES)

    def doubts(self, labels: np.ndarray, probabilities: np.ndarray, wrt: str | None) -> list[str]:
        """The warnings for some answers, from the probabilities that they rest on, (times, k)."""
        found = [self._unverified(labels, probabilities), unresolved(self._dataset, None)]
        if wrt is not None:
            depths = np.minimum(probabilities, np.abs(1 - probabilities))
            found.append(Derivative.of(self._dataset, wrt).extrapolated(labels, depths))
        return found

    def heavy_tails(self) -> str:
        """A warning of moments that a pole or the far tails decide, or nothing."""
        if (self.answer(WeightedValues.outlying) < 0.5).all():
            return ""
        return (
            f"Most of the variance of {self._name} lies in a probability of {2 * _FAR:g}, so its "
            "moments are not known, and may not exist. Ask for its quantiles."
        )

    def _unverified(self, labels: np.ndarray, probabilities: np.ndarray) -> str:
        """A warning of the answers whose probability is at all times below the L1 error.

        The audit verifies the tails of the states alone. But no probability is off by more than
        half of that error.
        """
        errors = stored(self._dataset, ESTIMATE_PREFIX + "l1")
        if errors is None or not (beyond := ~(probabilities >= errors[:, None]).any(0)).any():
            return ""
        return (
            f"{self._name} is read from a density whose L1 error is {np.nanmin(errors):.2g} or "
            f"more, so {labels[beyond][0]} may be wrong by more than a factor of 2 in probability. "
            f"{self.remedy}, whose own tails are then verified."
        )

    @cached_property
    def _lattice(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Its points as states and in padded nodes, the padding, and the volume of each point."""
        axes = [Marginal.of(self._dataset, axis) for axis in range(len(self._shown))]
        shares = (np.outer([1, _STRIDE][: len(axes)], np.arange(_POINTS)) % _POINTS + 0.5) / _POINTS
        low, high = np.array([axis.ends for axis in axes]).T[..., None]
        first, second = np.array([axis.nodes[:2] for axis in axes]).T[..., None]
        ghosts = np.array([[_GHOSTS * axis.periodic] * 2 for axis in axes])
        points = low + (high - low) * shares
        places = (points - first) / (second - first) + ghosts[:, :1]
        return points, places, ghosts, float(np.prod(high - low)) / _POINTS

    def _laws(self, tree: Sum, densities: np.ndarray) -> Iterator[WeightedValues]:
        from scipy.ndimage import map_coordinates

        points, places, ghosts, volume = self._lattice
        known = dict(zip(self._shown, points, strict=True))
        states = [known.get(name, points[0]) for name in self._model["state"]]
        for time, pdf in zip(self.times, densities, strict=True):
            masses = map_coordinates(np.pad(pdf, ghosts, "wrap"), places, mode="nearest") * volume
            defined = np.isfinite(values := evaluate(tree, time, states))
            if (undefined := masses[~defined].sum()) > _OUTSIDE:
                raise InputError(
                    f"{self._name} is not a finite number on a mass of {undefined:.2g} of the "
                    f"density at t = {time:g}. Say what holds there, as with sqrt(max(x, 0)). If "
                    f"no path goes there: {self.remedy.replace('Solve', 'solve')}."
                )
            yield WeightedValues(values[defined], masses[defined])
