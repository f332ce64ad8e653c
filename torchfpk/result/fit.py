"""fit.nc, and what is read from it. docs/fitting.md describes the file."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from torchfpk.result.layout import records, to_json
from torchfpk.result.run import Run, model_name, record

if TYPE_CHECKING:
    from torchfpk.fitting.sequence import Findings

_BY_PARAMETER = {
    "estimate": "value of the largest likelihood",
    "standard_error": "standard error, from Fisher's information",
    "lower": "lower 95% limit, from the profile of the likelihood",
    "upper": "upper 95% limit, from the profile of the likelihood",
    "bias": "bias, as records simulated from the fitted model show it",
}
CURVES = {"spectrum": "frequency", "histogram": "level"}


def to_dataset(
    found: "Findings", model: Mapping[str, Any], config: Mapping[str, Any]
) -> xr.Dataset:
    """`model` has the fitted values."""
    from torchfpk.fitting.intervals import standard_errors

    best, likelihood = found.best, found.likelihood
    names, errors, steps = list(best.ranges), standard_errors(best), likelihood.steps
    states, seen = likelihood.model.to_dict()["state"], steps.observations
    rows = [
        (
            best.values[n],
            errors[n],
            *found.limits.get(n, [math.nan] * 2),
            found.bias.get(n, math.nan),
        )
        for n in names
    ]
    columns = zip(_BY_PARAMETER.items(), np.reshape(rows, (-1, len(_BY_PARAMETER))).T, strict=True)
    variables = {
        name: _variable("parameter", column, meaning) for (name, meaning), column in columns
    }
    known = np.where(np.isfinite([errors[name] for name in names]), 1, np.nan)
    covariance = best.covariance * np.outer(known, known)
    variables["covariance"] = _variable(
        ("parameter", "parameter_2"), covariance, "of the estimates"
    )
    owners = np.repeat(np.arange(len(likelihood.records)), np.diff(steps.firsts))
    for name, column, meaning in (
        ("observation_time", seen.times, "time"),
        ("observation_record", owners.astype(np.int32), "record, counted from 0"),
        ("observation_state", seen.states.astype(np.int32), "state, counted from 0"),
        ("observed", seen.values, "observed value"),
        ("innovation", best.prediction.innovations, "value less its forecast from those before"),
        ("innovation_variance", best.prediction.variances, "variance of that forecast's error"),
    ):
        variables[name] = _variable("observation", column, meaning)
    ends = [own.times[-1] for own in likelihood.records]
    variables["time"] = _variable("record", ends, "time of each record's last observation")
    for state, pair in found.profiles.items():
        for (kind, abscissa), curve in zip(CURVES.items(), pair, strict=True):
            axis = f"{abscissa}_{state}"
            variables[axis] = _variable(axis, curve.abscissae, abscissa)
            variables[f"{kind}_{state}"] = _variable(axis, curve.record, f"{kind} of the record")
            meaning = f"5%, mean and 95% of the {kind} of simulated records"
            variables[f"model_{kind}_{state}"] = _variable(("band", axis), curve.model, meaning)
    statistics = {
        "filter_steps": len(steps.times) - len(ends),
        "filter_division": likelihood.division,
        "noise_modes": len(best.prediction.bank.rates),
        "filter_backend": "numba" if likelihood.model.problem.system.expressions else "numpy",
    }
    stopped = "Interrupted. The values are the best so far, and intervals may be missing."
    attrs = records(model, config, found.checks, found.seconds, statistics) | {
        "content": "fit",
        "status": found.status,
        "failure": stopped if found.status == "interrupted" else "",
        "states": to_json(states),
        "parameters": to_json(names),
        "sensors": to_json({states[state]: error for state, error in likelihood.sensors.items()}),
        "log_likelihood": best.log_likelihood,
    }
    return xr.Dataset(variables, attrs=attrs)


def _variable(dims: str | tuple[str, ...], values: Any, meaning: str) -> xr.Variable:
    return xr.Variable(dims, np.array(values), {"long_name": meaning})


class FittedValues(Run):
    """What is read from a fit's dataset. `torchfpk.Fit` adds its model, forecast and figures."""

    def _by_name(self, variable: str) -> dict[str, float]:
        values = self._dataset[variable].values.tolist()
        return dict(zip(record(self._dataset, "parameters"), values, strict=True))

    @property
    def params(self) -> dict[str, float]:
        """The fitted value of each parameter."""
        return self._by_name("estimate")

    @property
    def errors(self) -> dict[str, float]:
        """Their standard errors: infinite if the record does not determine one, NaN at a limit."""
        return self._by_name("standard_error")

    @property
    def lower(self) -> dict[str, float]:
        """The lower limits of their 95% intervals."""
        return self._by_name("lower")

    @property
    def upper(self) -> dict[str, float]:
        """The upper limits of their 95% intervals."""
        return self._by_name("upper")

    @property
    def log_likelihood(self) -> float:
        """The logarithm of the density of all the observations."""
        return float(self._dataset.attrs["log_likelihood"])

    @property
    def aic(self) -> float:
        """Akaike's criterion. Of two models of the same observations, the lower is the better."""
        return 2 * (len(self.params) - self.log_likelihood)

    def _own_summary(self) -> dict[str, Any]:
        return {
            "content": "fit",
            "states": list(record(self._dataset, "sensors")),
            "observations": self._dataset.sizes["observation"],
            "params": self.params,
            "standard_errors": self.errors,
            "lower": self.lower,
            "upper": self.upper,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
        }

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows that the command and the report show."""
        rows, errors, lower, upper = [], self.errors, self.lower, self.upper
        for name, value in self.params.items():
            ratio = abs(value) / errors[name] if errors[name] else 0.0
            digits = 2 + math.ceil(math.log10(ratio)) if 10 < ratio < 1e14 else 3
            shown = [f"{number:.{digits}g}" for number in (value, lower[name], upper[name])]
            rows.append([name, shown[0], f"{errors[name]:.2g}", *shown[1:]])
        return ["parameter", "value", "standard error", "lower 95%", "upper 95%"], rows

    def __repr__(self) -> str:
        values = "".join(f"{name} = {value:.4g}, " for name, value in self.params.items())
        return (
            f"<Fit of {model_name(self._dataset)}: {self.status}, {values}"
            f"log-likelihood {self.log_likelihood:.2f}, {len(self.warnings)} warning(s)>"
        )
