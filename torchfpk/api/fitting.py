"""Fitting from Python. The core is imported on use, so that `load` starts quickly."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from torchfpk.api.incomplete import Interrupted
from torchfpk.api.wording import in_callers_words, with_callers_words
from torchfpk.errors import AccuracyWarning, InputError
from torchfpk.result.fit import FittedValues, to_dataset
from torchfpk.result.run import record as stored
from torchfpk.runtime.progress import Progress, silent
from torchfpk.validation import flag, whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchfpk.api.result import Result
    from torchfpk.fitting.likelihood import Prediction
    from torchfpk.model import Model
    from torchfpk.problem import System

_FORECAST_PATHS = 2**16


class Fit(FittedValues):
    """What `fit` returns, and `load` for a fit.nc."""

    def __init__(self, dataset: xr.Dataset, model: "Model | None" = None) -> None:
        super().__init__(dataset)
        self._model = model

    @cached_property
    def model(self) -> "Model":
        """The model with the fitted values. Its start and its snapshots are as they were given."""
        from torchfpk.model import Model

        fields = stored(self._dataset, "model")
        if not self._model and any(isinstance(fields[key], str) for key in ("drift", "sigma")):
            raise InputError(
                "This model has a callable, which a file cannot hold. Make the model again with "
                "the values in `params`, and call fit with params=[]."
            )
        return self._model or Model.from_dict(fields)

    def plot(self, kind: str = "fit") -> "Figure":
        """A matplotlib figure.

        Args:
            kind: "fit" for the record, with its spectrum and histogram beside the model's,
                "innovations", or "noise".
        """
        from torchfpk.output.figures import draw  # matplotlib is slow to import

        return draw(self, kind)

    def forecast(
        self,
        times: float | Sequence[float],
        *,
        observe: Sequence[str] | None = None,
        record: int = -1,
        **settings: Any,
    ) -> "Result":
        """The density at these times after the last observation, given the whole record.

        The parameters are taken as known.

        Args:
            times: Counted from the last observation, as the result's own times are.
            observe: The state or the two states whose density is wanted. By default the model's
                choice, or else those of the record.
            record: Which of several records to go on from.
            settings: Those of `solve`. If a noise has memory, and neither `solver` nor `estimator`
                is given, the density is made from 65,536 paths.
        """
        from torchfpk.api.solving import solve
        from torchfpk.fitting.forecast import Continuation, continued

        if settings.get("sensitivities"):
            raise InputError(
                "A forecast has no sensitivities, since its start depends on the parameters too. "
                "Call fit with params=[] at other values, and compare the forecasts."
            )
        model, points = self.model, settings.pop("points", None)
        if observe is None and not model.problem.views:
            observe = list(stored(self._dataset, "sensors"))[:2]
        changes = {"observe": observe, "points": points}
        changes = {key: value for key, value in changes.items() if value is not None}
        # The model's own bounds were chosen for its own start, but for those of an angle.
        system = model.problem.system
        circles = {system.names[state]: circle for state, circle in system.circles.items()}
        described = model.replace(
            snapshots=times, name=f"{model.name}, forecast", bounds=circles or None, **changes
        )
        ahead = described.problem.snapshots
        now, system, prediction = self._filtered(record, ahead[-1])
        if len(prediction.bank.rates) and not {"solver", "estimator"} & set(settings):
            settings = {"solver": "paths", "samples": _FORECAST_PATHS} | settings
        return solve(Continuation(described, continued(system, prediction, now, ahead)), **settings)

    def _filtered(self, which: int, ahead: float) -> tuple[float, "System", "Prediction"]:
        """The end of one record, a system that lasts beyond it, and the filter's pass."""
        from torchfpk.accuracy.hidden import TAILS, resolved
        from torchfpk.fitting.likelihood import Likelihood
        from torchfpk.fitting.records import Record
        from torchfpk.model.variation import lasting

        dataset, count = self._dataset, self._dataset.sizes["record"]
        if not isinstance(which, int | np.integer) or not -count <= which < count:
            raise InputError(f"record is {which!r}, but the fit has {count}, counted from 0.")
        columns = (
            dataset[name].values for name in ("observation_time", "observation_state", "observed")
        )
        own = Record(*columns).part(dataset["observation_record"].values == which % count)
        names, now = stored(dataset, "states"), float(own.times[-1])
        sensors = {names.index(name): error for name, error in stored(dataset, "sensors").items()}
        division = stored(dataset, "statistics")["filter_division"]
        model = resolved(lasting(self.model, now + ahead, "The forecast"), TAILS)
        return now, model.problem.system, Likelihood(model, [own], sensors, division)([{}])[0]


@dataclass(frozen=True)
class FitOptions:
    """The arguments that say how a fit is checked."""

    seed: int
    audit: bool

    def __post_init__(self) -> None:
        whole(self, "seed", 0, 2**63 - 1)
        flag(self, "audit")


@in_callers_words
def fit(
    model: "Model | str",
    data: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    params: Sequence[str],
    error: Mapping[str, float | str] | None = None,
    *,
    ranges: Mapping[str, Sequence[float | None]] | None = None,
    audit: bool = True,
    seed: int = 0,
    progress: Progress = silent,
) -> Fit:
    """The parameters under which some records are most likely, with their intervals.

    Each self-check that fails is issued as an `AccuracyWarning`.

    Args:
        model: A `Model`, or the name of a bundled one. Its `initial` is the law at t = 0, and its
            values of the parameters are where the search starts.
        data: A table for each observed state, in any form that a signal takes, or a list of such
            mappings, one per record. Times may be uneven, and values may be NaN.
        params: The names of the parameters to fit. With [] nothing is fitted.
        error: The standard deviation of each state's sensor: a number, or a parameter that is then
            fitted too. A state that is left out is observed exactly.
        ranges: Limits for some parameters, such as `{"c": [0, None]}`, besides the model's own.
        audit: Simulate records from the fitted model, to measure the fit's bias and to draw the
            model's spectrum and histogram.
        seed: For those records. The fitted values do not depend on it.
        progress: Called with the name of a stage and the fraction of it that is done.

    Raises:
        InputError: If the model, a record or an argument cannot be used.
        Interrupted: On Ctrl-C. It carries the best fit so far.
    """
    from torchfpk.api.arguments import as_model

    arguments = {"params": params, "error": error, "ranges": ranges}
    fitted = run(as_model(model), data, arguments, FitOptions(seed, audit), progress)
    if fitted.status == "interrupted":
        raise Interrupted(fitted, [fitted])
    for message in fitted.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return fitted


def run(
    model: "Model",
    data: Any,
    arguments: Mapping[str, Any],
    options: FitOptions,
    progress: Progress,
    config: Mapping[str, Any] | None = None,
) -> Fit:
    """`config` is for the record. The caller reads `status` and `warnings`: neither is raised."""
    from torchfpk.fitting import sequence
    from torchfpk.fitting.request import read_request
    from torchfpk.model.variation import with_values

    request = read_request(model, data, **arguments)
    found = sequence.run(request, options.seed, options.audit, progress)
    fitted = with_values(model, found.best.values)
    limits = {name: [own.low, own.high] for name, own in found.best.ranges.items()}
    asked = {
        "params": list(request.start),
        "start": request.start,
        "ranges": limits,
        **vars(options),
    }
    config = {**(config or {}), **asked, "model": model.to_dict()}
    return Fit(with_callers_words(to_dataset(found, fitted.to_dict(), config)), fitted)
