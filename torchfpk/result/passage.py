"""passage.nc, and what is read from it. docs/rare-events.md describes the file."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from torchfpk.errors import InputError
from torchfpk.result.derivative import parameters
from torchfpk.result.layout import records, to_json
from torchfpk.result.run import Run, model_name, record

if TYPE_CHECKING:
    from torchfpk.pipeline.passage import Answer

_MEANINGS = {
    "probability": "probability of having reached the level",
    "lower": "lower 95% limit of the probability",
    "upper": "upper 95% limit of the probability",
    "relative_error": "relative standard error of the probability",
}
_MEAN_TIME = {
    "mean_time": "mean time to reach the level",
    "mean_time_lower": "lower 95% limit of the mean time",
    "mean_time_upper": "upper 95% limit of the mean time",
}
_GRADIENT = {
    "gradient": "derivative of the probability with respect to the parameter",
    "gradient_error": "standard error of that derivative",
}


def to_dataset(
    answer: "Answer",
    levels: np.ndarray,
    snapshots: Sequence[float],
    model: Mapping[str, Any],
    config: Mapping[str, Any],
) -> xr.Dataset:
    """`levels` are those of the answer, in the order in which they are to stand."""
    columns, rows = levels.argsort().argsort(), np.searchsorted(answer.times, snapshots)
    variables = {
        "time": xr.Variable("time", np.array(snapshots), {"long_name": "snapshot time"}),
        "dense_time": xr.Variable("dense_time", answer.times, {"long_name": "time"}),
        "level": xr.Variable("level", levels, {"long_name": "level"}),
    }
    arrays = (answer.probability, answer.lower, answer.upper, answer.error)
    for (name, meaning), values in zip(_MEANINGS.items(), arrays, strict=True):
        dense, attributes = values[:, columns], {"long_name": meaning}
        variables[name] = xr.Variable(("time", "level"), dense[rows], attributes)
        variables[f"dense_{name}"] = xr.Variable(("dense_time", "level"), dense, attributes)
    interrupted = answer.status == "interrupted"
    attrs = records(model, config, answer.checks, answer.seconds, answer.statistics) | {
        "content": "passage",
        "status": answer.status,
        "failure": "Interrupted while more paths were sampled." if interrupted else "",
    }
    if mean := answer.mean_time:
        for (name, meaning), values in zip(
            _MEAN_TIME.items(), (mean.value, mean.lower, mean.upper), strict=True
        ):
            variables[name] = xr.Variable("level", values[columns], {"long_name": meaning})
    if gradient := answer.gradient:
        attrs["sensitivities"] = to_json(gradient.names)
        for (name, meaning), values in zip(
            _GRADIENT.items(), (gradient.value, gradient.error), strict=True
        ):
            dims = ("param_index", "time", "level")
            variables[name] = xr.Variable(dims, values[..., columns], {"long_name": meaning})
    return xr.Dataset(variables, attrs=attrs)


class Probabilities(Run):
    """What is read from a passage's dataset. `torchfpk.Passage` adds its figure."""

    @property
    def of(self) -> str:
        """The expression whose levels are meant."""
        return record(self._dataset, "config")["of"]

    @property
    def probability(self) -> xr.DataArray:
        """The probability of having reached each level by each snapshot, (time, level)."""
        return self._dataset["probability"].copy()

    @property
    def lower(self) -> xr.DataArray:
        """The lower limit of its 95% interval."""
        return self._dataset["lower"].copy()

    @property
    def upper(self) -> xr.DataArray:
        """The upper limit of its 95% interval."""
        return self._dataset["upper"].copy()

    @property
    def mean_time(self) -> xr.DataArray:
        """The mean time to reach each level. It is only a lower bound if the upper is infinite."""
        return self._mean("mean_time")

    @property
    def mean_time_lower(self) -> xr.DataArray:
        """The lower limit of its 95% interval."""
        return self._mean("mean_time_lower")

    @property
    def mean_time_upper(self) -> xr.DataArray:
        """The upper limit of its 95% interval."""
        return self._mean("mean_time_upper")

    def _mean(self, name: str) -> xr.DataArray:
        if name not in self._dataset:
            raise InputError("This passage has no mean time. Run it again with mean_time=True.")
        return self._dataset[name].copy()

    @property
    def gradient(self) -> xr.DataArray:
        """dP / d theta for each of the run's `sensitivities`, (param, time, level)."""
        return self._by_parameter("gradient")

    @property
    def gradient_error(self) -> xr.DataArray:
        """Its standard error, which includes that of the probability itself."""
        return self._by_parameter("gradient_error")

    def _by_parameter(self, name: str) -> xr.DataArray:
        if not (names := parameters(self._dataset)):
            raise InputError(
                "This passage has no derivatives. Run it again with sensitivities=, and the names "
                "of some parameters."
            )
        return self._dataset[name].rename(param_index="param").assign_coords(param=names).copy()

    def _own_summary(self) -> dict[str, Any]:
        more = {name: self._dataset[name].values for name in _MEAN_TIME if name in self._dataset}
        derivatives = {
            param: {name: self._dataset[name].values[index] for name in _GRADIENT}
            for index, param in enumerate(parameters(self._dataset))
        }
        return {
            "content": "passage",
            "of": self.of,
            "levels": self._dataset["level"].values.tolist(),
            **{name: self._dataset[name].values.tolist() for name in _MEANINGS},
            **json.loads(to_json(more | ({"sensitivities": derivatives} if derivatives else {}))),
        }

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows that the command and the report show."""
        dataset = self._dataset
        rows = [
            [f"{time:g}", f"{level:.10g}"]
            + [_shown(dataset[name].values[i, j]) for name in ("probability", "lower", "upper")]
            for j, level in enumerate(dataset["level"].values)
            for i, time in enumerate(dataset["time"].values)
        ]
        return ["time", "level", "probability", "lower 95%", "upper 95%"], rows

    def mean_time_table(self) -> tuple[list[str], list[list[str]]]:
        """The same for the mean times."""
        columns = zip(*(self._dataset[name].values for name in ("level", *_MEAN_TIME)), strict=True)
        rows = [
            [
                f"{level:.10g}",
                "over " * math.isinf(upper) + f"{mean:.4g}",
                f"{lower:.4g}",
                f"{upper:.4g}",
            ]
            for level, mean, lower, upper in columns
        ]
        return ["level", "mean time", "lower 95%", "upper 95%"], rows

    def ranking(self) -> tuple[list[str], list[list[str]]]:
        """A table of the parameters by d ln P / d ln theta, at the last snapshot."""
        values, last = record(self._dataset, "model")["params"], self._dataset.isel(time=-1)
        rows = []
        for j, level in enumerate(last["level"].values):
            chance, entries = float(last["probability"][j]), []
            for i, name in enumerate(parameters(self._dataset)):
                slope, error = (float(last[key][i, j]) for key in _GRADIENT)
                share = slope * values[name] / chance if chance else math.nan
                entries.append((name, f"{values[name]:g}", f"{slope:.3g}", f"{error:.2g}", share))
            entries.sort(key=lambda entry: -abs(np.nan_to_num(entry[-1])))
            rows += [[f"{level:.10g}", *entry, f"{share + 0:.3g}"] for *entry, share in entries]
        return ["level", "parameter", "value", "dP/dθ", "standard error", "d ln P / d ln θ"], rows

    def __repr__(self) -> str:
        times, levels = self._dataset["probability"].shape
        return (
            f"<Passage of {self.of} in {model_name(self._dataset)}: "
            f"{self.status}, {times} snapshot(s), {levels} level(s), "
            f"{len(self.warnings)} warning(s)>"
        )


def _shown(probability: float) -> str:
    """Three digits, and as many more as tell it from 1."""
    digits = 3 if probability == 1 else max(3, int(2 - np.log10(1 - probability)))
    return f"{probability:.{digits}g}"
