"""The density of one pair of states, and the quantities that follow from it."""

import warnings
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from torchfpk.errors import AccuracyWarning, InputError, suggestion
from torchfpk.result.band import student_band
from torchfpk.result.summary import messages, record, summarise
from torchfpk.result.tails import LowerTail
from torchfpk.solution import MOMENTS, Status

Side = Literal["both", "above", "below"]
_SIDES = ("both", "above", "below")
_LIMITS = ["lower", "upper"]


class Quantities:
    """What is read from a result's dataset. `torchfpk.Result` adds its figures and its file."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @property
    def dataset(self) -> xr.Dataset:
        """The content of result.nc."""
        return self._dataset

    @property
    def names(self) -> tuple[str, ...]:
        """The state, or the two."""
        return tuple(record(self._dataset, "states"))

    @property
    def times(self) -> np.ndarray:
        """The snapshot times that the run reached."""
        return self._dataset["time"].values.copy()

    @property
    def status(self) -> Status:
        """One of "complete", "diverged" and "interrupted"."""
        return self._dataset.attrs["status"]

    @property
    def failure(self) -> str:
        """When and why an incomplete run stopped. Empty for a complete one."""
        return self._dataset.attrs["failure"]

    @property
    def warnings(self) -> list[str]:
        """The failure, if there is one, and the message of each check that failed."""
        return messages(self._dataset)

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return summarise(self._dataset)

    def density(self, time: float | None = None) -> xr.DataArray:
        """The joint density (time, first state, second state), or that at one snapshot."""
        return self._public(self._dataset["pdf"], time)

    def marginal(
        self, state: str, time: float | None = None, *, band: bool = False
    ) -> xr.DataArray:
        """The density of one state on the dense time axis, or at one time of that axis."""
        return self._public(self._stored(f"marginal_{self._index(state)}", band), time)

    def moments(self, state: str, *, band: bool = False) -> xr.Dataset:
        """`mean`, `std`, `skewness` and `kurtosis` (3 for a Gaussian) on the dense time axis."""
        index = self._index(state)
        return xr.Dataset(
            {
                name: self._public(self._stored(name, band).sel(state_index=index, drop=True))
                for name in MOMENTS
            }
        )

    def exceedance(
        self, state: str, level: ArrayLike, *, side: Side = "both", band: bool = False
    ) -> xr.DataArray:
        """The probability that a state is beyond a level, at each time of the dense axis.

        Only the mass on the grid counts; what has left it is in `dataset["outflow"]`.

        Args:
            state: The name of one of the two states, x.
            level: The level a, or several, which add a dimension `level`.
            side: "both" for P(|x| > a), "above" for P(x > a), "below" for P(x < a).
            band: Give the limits of the 95% interval in place of the value.
        """
        if side not in _SIDES:
            raise InputError(f"There is no side '{side}'. {suggestion(str(side), _SIDES)}")
        levels = finite_numbers(level, "level")
        if side == "both" and (levels < 0).any():
            raise InputError(
                "P(|x| > level) needs a level of 0 or more. For P(x < level), set side='below'."
            )
        name = f"marginal_{self._index(state)}"
        nodes, densities = self._nodal(name)
        reach = {"both": np.abs(nodes).max() - levels, "above": nodes[-1] - levels}
        if (reach.get(side, levels - nodes[0]) < 0).any():
            warnings.warn(
                f"A level lies beyond the grid of {state}, [{nodes[0]:g}, {nodes[-1]:g}], so its "
                "probability is given as 0. Solve again with wider bounds.",
                AccuracyWarning,
                stacklevel=2,
            )
        values = _beyond(nodes, densities, levels.ravel(), side)
        if band:
            self._need_replicates()
            each = self._dataset[f"replicate_{name}"].values
            replicates = np.stack([_beyond(nodes, one, levels.ravel(), side) for one in each])
            values = student_band(values, replicates)
        return self._over_time(values, "level", levels).rename("exceedance")

    def quantile(self, state: str, probability: ArrayLike) -> xr.DataArray:
        """The level below which a state lies with a probability, on the dense time axis.

        Several probabilities add a dimension `probability`. Each is counted from the nearer end
        of the grid. The level is NaN at a time when the grid holds too little mass.
        """
        wanted = finite_numbers(probability, "probability")
        if ((wanted <= 0) | (wanted >= 1)).any():
            raise InputError("probability must lie between 0 and 1. For 95%, give 0.95.")
        nodes, densities = self._nodal(f"marginal_{self._index(state)}")
        from_below = LowerTail(nodes, densities).level(wanted.ravel())
        from_above = -LowerTail(-nodes[::-1], densities[:, ::-1]).level(1 - wanted.ravel())
        values = np.where(wanted <= 0.5, from_below, from_above)
        return self._over_time(values, "probability", wanted).rename("quantile")

    def __repr__(self) -> str:
        snapshots, *points = self._dataset["pdf"].shape
        return (
            f"<Result p({', '.join(self.names)}) of {record(self._dataset, 'model').get('name')}: "
            f"{self.status}, {snapshots} snapshot(s) on {' x '.join(map(str, points))} points, "
            f"{len(self.warnings)} warning(s)>"
        )

    def _index(self, state: str) -> int:
        if state not in self.names:
            raise InputError(
                f"This result has no state '{state}'. {suggestion(str(state), self.names)}"
            )
        return self.names.index(state) + 1

    def _nodal(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        marginal = self._dataset[name]
        return marginal[marginal.dims[-1]].values, marginal.values

    def _need_replicates(self) -> None:
        if "replicate_mean" not in self._dataset.data_vars:
            raise InputError("A band needs replicates. Solve again with replicates=2 or more.")

    def _stored(self, name: str, band: bool) -> xr.DataArray:
        if not band:
            return self._dataset[name]
        self._need_replicates()
        limits = [self._dataset[f"{name}_{side}"] for side in _LIMITS]
        dim = "band_" if "band" in limits[0].dims else "band"  # a state may be named band
        stacked = xr.concat(limits, dim).assign_coords({dim: _LIMITS}).rename(name)
        return stacked.assign_attrs(self._dataset[name].attrs)

    def _public(self, array: xr.DataArray, time: float | None = None) -> xr.DataArray:
        """A copy, with the time axis named `time` and the others exactly as the states are."""
        names = {"dense_time": "time"}
        names |= dict(zip(map(str, self._dataset["pdf"].dims[1:]), self.names, strict=True))
        array = array.rename({old: new for old, new in names.items() if old in array.dims})
        if time is not None:
            array = array.isel(time=time_index(array["time"].values, time))
        return array.copy()

    def _over_time(self, values: np.ndarray, dim: str, labels: np.ndarray) -> xr.DataArray:
        """Label (time, dim) or (band, time, dim). A single label leaves no dimension."""
        coords: dict[str, Any] = {"band": _LIMITS} if values.ndim == 3 else {}
        coords |= {"time": self._dataset["dense_time"].values, dim: labels.ravel()}
        array = xr.DataArray(values, coords, list(coords))
        return array if labels.ndim else array.squeeze(dim)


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


def _beyond(nodes: np.ndarray, densities: np.ndarray, levels: np.ndarray, side: Side) -> np.ndarray:
    if side == "below":
        return LowerTail(nodes, densities).probability(levels)
    above = LowerTail(-nodes[::-1], densities[:, ::-1]).probability(-levels)
    return above if side == "above" else above + _beyond(nodes, densities, -levels, "below")
