"""The density of one state or a pair, and the quantities that follow from it."""

import json
import warnings
from collections.abc import Callable
from typing import Any, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from torchfpk.errors import AccuracyWarning, InputError, suggestion
from torchfpk.result.band import student_band
from torchfpk.result.depth import near_an_end, unresolved, unverified
from torchfpk.result.derivative import Derivative, parameters
from torchfpk.result.layout import ERROR_PREFIX, ESTIMATE_PREFIX, SENSITIVITY, to_json
from torchfpk.result.marginal import Marginal, Side
from torchfpk.result.pushforward import Pushforward
from torchfpk.result.run import (
    Run,
    escaped,
    model_name,
    model_quantities,
    record,
    snapshot_rows,
    stored,
)
from torchfpk.solution import MOMENTS

_SIDES = get_args(Side)
_LIMITS = ["lower", "upper"]


class Quantities(Run):
    """What is read from a result's dataset. `torchfpk.Result` adds its figures."""

    @property
    def names(self) -> tuple[str, ...]:
        """The state, or the two."""
        return tuple(record(self._dataset, "states"))

    @property
    def times(self) -> np.ndarray:
        """The snapshot times that the run reached."""
        return self._dataset["time"].values.copy()

    def density(self, time: float | None = None, *, wrt: str | None = None) -> xr.DataArray:
        """The density over time and the states, or that at one snapshot."""
        _warn(unresolved(self._dataset, None, time))
        if wrt is not None:
            return self._public(Derivative.of(self._dataset, wrt).stored("pdf"), time)
        return self._public(self._dataset["pdf"], time)

    def marginal(
        self, state: str, time: float | None = None, *, band: bool = False, wrt: str | None = None
    ) -> xr.DataArray:
        """The density of one state on the dense time axis, or at one time of that axis."""
        if law := self._pushforward(state, band):
            _warn(unresolved(self._dataset, None, time))
            nodes = law.nodes()
            values = law.answer(lambda one: one.density(nodes), wrt)
            array = xr.DataArray(
                values, {"time": law.times, state: nodes}, ("time", state), "marginal"
            )
            return array if time is None else array.isel(time=time_index(law.times, time))
        _warn(unresolved(self._dataset, self._index(state) - 1, time))
        return self._public(self._stored(f"marginal_{self._index(state)}", band, wrt), time)

    def moments(self, state: str, *, band: bool = False, wrt: str | None = None) -> xr.Dataset:
        """`mean`, `std`, `skewness` and `kurtosis` (3 for a Gaussian) on the dense time axis."""
        if law := self._pushforward(state, band):
            _warn(unresolved(self._dataset, None), law.heavy_tails())
            columns = zip(MOMENTS, law.answer(lambda one: one.moments(), wrt).T, strict=True)
            return xr.Dataset({name: ("time", each) for name, each in columns}, {"time": law.times})
        index = self._index(state)
        _warn(unresolved(self._dataset, index - 1, counted=True))
        return xr.Dataset(
            {
                name: self._public(self._stored(name, band, wrt).sel(state_index=index, drop=True))
                for name in MOMENTS
            }
        )

    def exceedance(
        self,
        state: str,
        level: ArrayLike,
        *,
        side: Side = "both",
        band: bool = False,
        wrt: str | None = None,
    ) -> xr.DataArray:
        """The probability that a state is beyond a level, at each time of the dense axis.

        The mass on the grid counts, and that of escaped paths on the side where they left. If none
        escapes, what has flowed over the edge does not: it is in `dataset["outflow"]`. A level
        whose probability is at all times below what the audit verified gives an AccuracyWarning.

        Args:
            state: The name of a state, x.
            level: The level a, or several, which add a dimension `level`.
            side: "both" for P(|x| > a), "above" for P(x > a), "below" for P(x < a).
            band: Give the limits of the 95% interval in place of the value.
            wrt: One of the `sensitivities` of the run. Give the derivative in place of the value.
        """
        if side not in _SIDES:
            raise InputError(f"There is no side '{side}'. {suggestion(str(side), _SIDES)}")
        levels = finite_numbers(level, "level")
        if side == "both" and (levels < 0).any():
            raise InputError(
                "P(|x| > level) needs a level of 0 or more. For P(x < level), set side='below'."
            )
        flat = levels.ravel()
        event = {"both": f"|{state}| >", "above": f"{state} >", "below": f"{state} <"}[side]
        labels = np.array([f"P({event} {each:g})" for each in flat])
        if law := self._pushforward(state, band):
            values = law.answer(lambda one: one.exceedance(flat, side))
            _warn(*law.doubts(labels, values, wrt))
            if wrt is not None:
                values = law.answer(lambda one: one.exceedance(flat, side), wrt)
            return self._over_time(values, "exceedance", "level", levels, "time")
        marginal = self._marginal(state)
        values = marginal.exceedance(flat, side)
        outside = marginal.outside(flat, side)
        tail_probability = values
        if marginal.periodic:  # an arc at the period's end may be unlikely just by being short
            tail_probability = np.maximum(values, marginal.tail_probability(flat))
        _warn(
            _beyond_the_grid(state, marginal, "probability") if outside.any() else "",
            unverified(self._dataset, labels[~outside], tail_probability[:, ~outside]),
            unresolved(self._dataset, self._index(state) - 1, counted=not (band or wrt)),
            *(
                near_an_end(
                    self._dataset,
                    self._index(state) - 1,
                    end,
                    labels[~outside],
                    values[:, ~outside],
                )
                for end, towards in enumerate(("below", "above"))
                if side == towards or (side == "both" and end)
            ),
        )
        if wrt is not None:
            derivative = Derivative.of(self._dataset, wrt)
            _warn(
                derivative.extrapolated(
                    labels[~outside],
                    np.minimum(tail_probability, np.abs(1 - values) + marginal.periodic)[
                        :, ~outside
                    ],
                )
            )
            values = derivative.through(
                self._index(state) - 1, lambda one: one.exceedance(flat, side)
            )
            values = _over_groups(values, band)
        elif band:
            values = self._band(state, values, lambda one: one.exceedance(flat, side))
        return self._over_time(values, "exceedance", "level", levels)

    def quantile(
        self, state: str, probability: ArrayLike, *, wrt: str | None = None
    ) -> xr.DataArray:
        """The level below which a state lies with a probability, on the dense time axis.

        Several probabilities add a dimension `probability`. Each is counted from the nearer end.
        The level is infinite where it lies among escaped paths, and NaN where the grid holds too
        little mass. One further out than the audit has verified gives an AccuracyWarning.
        """
        wanted = finite_numbers(probability, "probability")
        if ((wanted <= 0) | (wanted >= 1)).any():
            raise InputError("probability must lie between 0 and 1. For 95%, give 0.95.")
        flat = wanted.ravel()
        labels = np.array([f"the {each:.15g} quantile of {state}" for each in flat])
        depths = np.minimum(flat, 1 - flat)[None]
        if law := self._pushforward(state):
            values = law.answer(lambda one: one.quantile(flat), wrt)
            _warn(*law.doubts(labels, depths, wrt))
            return self._over_time(values, "quantile", "probability", wanted, "time")
        axis, values = self._index(state) - 1, self._marginal(state).quantile(flat)
        _warn(
            unverified(self._dataset, labels, depths),
            unresolved(self._dataset, axis, counted=not wrt),
            near_an_end(self._dataset, axis, 0, labels, flat[None]),
            near_an_end(self._dataset, axis, 1, labels, 1 - flat[None]),
        )
        if wrt is not None:
            derivative = Derivative.of(self._dataset, wrt)
            _warn(derivative.extrapolated(labels, depths))
            values = derivative.through(axis, lambda one: one.quantile(flat)).mean(0)
        return self._over_time(values, "quantile", "probability", wanted)

    def crossing_rate(self, state: str, level: ArrayLike, *, band: bool = False) -> xr.DataArray:
        """The mean number of upward crossings of a level per unit time, on the dense time axis.

        This is Rice's formula, the integral of v p(level, v) over v > 0, so the other state of
        the pair must be this one's velocity v. It warns as `exceedance` does.

        Args:
            state: The name of the displacement.
            level: The level, or several, which add a dimension `level`. For a periodic state it
                stands for itself and every level a whole number of periods away.
            band: Give the limits of the 95% interval in place of the value.
        """
        marginal = self._marginal(state)
        if marginal.upward is None:
            raise InputError(f"There is no crossing rate of {state}. {self._why_no_rate(state)}")
        levels = finite_numbers(level, "level")
        flat = marginal.wrap(levels.ravel())
        values = marginal.crossing_rate(flat)
        outside = marginal.outside(flat, "below") | marginal.outside(flat, "above")
        labels = np.array([f"the crossing rate of {state} = {each:g}" for each in levels.ravel()])
        _warn(
            _beyond_the_grid(state, marginal, "crossing rate") if outside.any() else "",
            unverified(self._dataset, labels[~outside], marginal.tail_probability(flat[~outside])),
            unresolved(self._dataset, None),
        )
        if band:
            values = self._band(state, values, lambda one: one.crossing_rate(flat))
        return self._over_time(values, "crossing_rate", "level", levels)

    def __repr__(self) -> str:
        snapshots, *points = self._dataset["pdf"].shape
        return (
            f"<Result p({', '.join(self.names)}) of {model_name(self._dataset)}: "
            f"{self.status}, {snapshots} snapshot(s) on {' x '.join(map(str, points))} points, "
            f"{len(self.warnings)} warning(s)>"
        )

    def _own_summary(self) -> dict[str, Any]:
        dataset, rows = self._dataset, snapshot_rows(self._dataset)
        summary: dict[str, Any] = {"states": self.names}
        if estimates := self._measures(ESTIMATE_PREFIX):
            summary["estimated_errors"] = estimates
        for name in ("mass", "negative_mass", "outflow"):
            summary[name] = dataset.variables[name].values[rows]
        if (lost := escaped(dataset)) is not None:
            summary["escaped"] = lost[rows]
        if "reference_pdf" in dataset.data_vars:
            reference = dataset.variables["reference_pdf"].attrs
            summary["reference"] = {"kind": reference["kind"], "samples": int(reference["samples"])}
            summary["errors"] = self._measures(ERROR_PREFIX)
        for index, name in enumerate(parameters(dataset)):
            own = {
                key: dataset[SENSITIVITY + key].values[index] for key in ("step", "size", "error")
            }
            summary.setdefault("sensitivities", {})[name] = own
        return json.loads(to_json(summary))

    def _measures(self, prefix: str) -> dict[str, np.ndarray]:
        names = [name for name in map(str, self._dataset.data_vars) if name.startswith(prefix)]
        return {name.removeprefix(prefix): self._dataset.variables[name].values for name in names}

    @property
    def _unobserved(self) -> list[str]:
        """The model's quantities that are no axis of the density."""
        return [name for name in model_quantities(self._dataset) if name not in self.names]

    def _pushforward(self, name: str, band: bool = False) -> Pushforward | None:
        if name in self.names or name not in self._unobserved:
            return None
        law = Pushforward(self._dataset, name)
        if band:
            raise InputError(f"There is no band for {name}, which was not observed. {law.remedy}.")
        return law

    def _index(self, state: str) -> int:
        if state in self._unobserved:
            raise InputError(
                f"{state} has no crossing rate. For reaching a level, use first_passage."
            )
        if state not in self.names:
            advice = suggestion(str(state), [*self.names, *self._unobserved])
            raise InputError(f"This result has no state '{state}'. {advice}")
        return self.names.index(state) + 1

    def _marginal(self, state: str) -> Marginal:
        return Marginal.of(self._dataset, self._index(state) - 1)

    def _why_no_rate(self, state: str) -> str:
        displacements = record(self._dataset, "displacements")
        if displacements is None:
            return "This file was written before results held crossing rates. Solve it again."
        if state in displacements:
            return "This result does not hold the integrals over the velocity. Solve it again."
        needs = f"Rice's formula needs the joint density of {state} and its velocity"
        remedy = "For the probability of reaching a level, use first_passage."
        if len(self.names) == 1:
            return f"{needs}, and this result has one state. Observe both, if it has one. {remedy}"
        (other,) = set(self.names) - {state}
        if other in displacements:
            return f"{needs}, and here {state} is the velocity of {other}. {remedy}"
        return (
            f"{needs}: the drift of {state} must be the other state, {other}, and {state} must "
            f"have no noise of its own. {remedy}"
        )

    def _band(
        self, state: str, centre: np.ndarray, quantity: Callable[[Marginal], np.ndarray]
    ) -> np.ndarray:
        self._need_replicates()
        return student_band(centre, np.stack(list(map(quantity, self._marginal(state).replicates))))

    def _need_replicates(self) -> None:
        if stored(self._dataset, "replicate_mean") is None:
            raise InputError("A band needs replicates. Solve again with replicates=2 or more.")

    def _stored(self, name: str, band: bool, wrt: str | None = None) -> xr.DataArray:
        value = self._dataset[name]
        if wrt is not None:
            groups = Derivative.of(self._dataset, wrt).stored(name)
            value = value.copy(data=groups.values.mean(0)).assign_attrs(groups.attrs)
        if not band:
            return value
        if wrt is None:
            self._need_replicates()
            limits = [self._dataset[f"{name}_{side}"] for side in _LIMITS]
        else:
            limits = [value.copy(data=limit) for limit in _over_groups(groups.values, band)]
        dim = "band_" if "band" in limits[0].dims else "band"  # a state may be named band
        stacked = xr.concat(limits, dim).assign_coords({dim: _LIMITS}).rename(name)
        return stacked.assign_attrs(value.attrs)

    def _public(self, array: xr.DataArray, time: float | None = None) -> xr.DataArray:
        """A copy, with the time axis named `time` and the others exactly as the states are."""
        names = {"dense_time": "time"}
        names |= dict(zip(map(str, self._dataset["pdf"].dims[1:]), self.names, strict=True))
        array = array.rename({old: new for old, new in names.items() if old in array.dims})
        if time is not None:
            array = array.isel(time=time_index(array["time"].values, time))
        return array.copy()

    def _over_time(
        self, values: np.ndarray, name: str, dim: str, labels: np.ndarray, axis: str = "dense_time"
    ) -> xr.DataArray:
        """Label (time, dim) or (band, time, dim). A single label leaves no dimension."""
        coords: dict[str, Any] = {"band": _LIMITS} if values.ndim == 3 else {}
        coords |= {"time": self._dataset[axis].values, dim: labels.ravel()}
        array = xr.DataArray(values, coords, list(coords), name)
        return array if labels.ndim else array.squeeze(dim)


def _over_groups(values: np.ndarray, band: bool) -> np.ndarray:
    return student_band(values.mean(0), values) if band else values.mean(0)


def finite_numbers(value: ArrayLike, name: str) -> np.ndarray:
    """One number or a list of them, from an argument of this name."""
    message = f"{name} must be a finite number or a list of them, but it is {value!r}."
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(message) from None
    if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
        raise InputError(message)
    return numbers


def time_index(times: np.ndarray, time: float) -> int:
    """Where a time is on an axis, allowing for round-off only."""
    if not len(times):
        raise InputError("The run stopped before its first snapshot. `failure` says why.")
    nearest = int(np.abs(times - time).argmin())
    if not abs(times[nearest] - time) <= 1e-9 * times[-1]:
        raise InputError(
            f"Nothing was kept at t = {time:.10g}; the nearest time is {times[nearest]:.10g}. "
            "Use that, or add the time to the model's snapshots."
        )
    return nearest


def _beyond_the_grid(state: str, marginal: Marginal, quantity: str) -> str:
    low, high = marginal.ends
    if marginal.periodic:
        return (
            f"A level lies beyond [{low:g}, {high:g}], the period into which {state} is wrapped, "
            "so no mass is beyond it. For the probability of a whole turn, use first_passage on "
            "the model without `periodic`."
        )
    some_escaped = quantity == "probability" and marginal.escaped.any()
    given = "that of the escaped paths alone" if some_escaped else "given as 0"
    return (
        f"A level lies beyond the grid of {state}, [{low:g}, {high:g}], so its {quantity} is "
        f"{given}. Solve again with wider bounds, or with tail=1e-8, which widens them."
    )


def _warn(*texts: str) -> None:
    for text in filter(None, texts):
        warnings.warn(text, AccuracyWarning, stacklevel=3)
