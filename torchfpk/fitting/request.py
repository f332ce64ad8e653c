"""What is asked of a fit, checked before any search."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfpk.accuracy.hidden import TAILS, resolved
from torchfpk.errors import InputError, suggestion
from torchfpk.fitting.ranges import Range, find_ranges, read_ranges
from torchfpk.fitting.records import (
    Record,
    Sensors,
    guess_error,
    read_records,
    read_sensors,
    without_known_start,
)
from torchfpk.model import Model, values
from torchfpk.model.callables.adapter import on_arrays
from torchfpk.model.equations import refuse_idle
from torchfpk.model.variation import lasting, with_values
from torchfpk.paths.derivatives import functions

_POINTS_EACH = 3  # observations per parameter, at least
_FEWEST = 10


@dataclass(frozen=True, eq=False)
class FitRequest:
    """`model` lasts as long as the records, and has every parameter of a sensor."""

    model: Model
    records: list[Record]
    sensors: Sensors
    start: dict[str, float]  # of the parameters to fit
    ranges: dict[str, Range]


def read_request(model: Model, data: Any, params: Any, error: Any, ranges: Any) -> FitRequest:
    """From the arguments of `torchfpk.fit`."""
    system, known = model.problem.system, dict(model._fields["params"])
    records = read_records(data, system.names[: system.size])
    sensors = read_sensors(error, records, system.names[: system.size])
    of_sensors = {name: state for state, name in sensors.items() if isinstance(name, str)}
    names = _read_names(params, model, list(of_sensors))
    exact = [
        state for state, own in sensors.items() if not own or (own in known and not known[str(own)])
    ]
    records = [without_known_start(record, system, exact) for record in records]
    count, least = sum(len(r.times) for r in records), max(_FEWEST, _POINTS_EACH * len(names))
    if names and count < least:
        raise InputError(
            f"The data have too few points: {count}, where {len(names)} parameter(s) need at least "
            f"{least}. Give a longer record, or fit fewer parameters."
        )
    for name, state in of_sensors.items():
        if name not in known:
            if not names:
                raise InputError(
                    f"error names '{name}', which has no value. Add it to the model's params."
                )
            known[name] = guess_error(records, state)
        if known[name] < 0:
            raise InputError(f"The error '{name}' is {known[name]:g}. Give it a value above 0.")
    model = lasting(
        with_values(model, known), max(float(r.times[-1]) for r in records), "The record"
    )
    model = resolved(model, TAILS)
    _require_defined(model, records)
    limits = read_ranges(ranges, names)
    for name in of_sensors:
        given = limits.get(name, Range())
        limits[name] = Range(max(given.low, 0.0), given.high)
    start = {name: known[name] for name in names}
    return FitRequest(model, records, sensors, start, find_ranges(model, start, limits))


def _read_names(params: Any, model: Model, of_sensors: list[str]) -> list[str]:
    listed = [params] if isinstance(params, str) else params
    if not values.is_list(listed) or not all(isinstance(name, str) for name in listed):
        raise InputError(
            "params must list the names of the parameters to fit, or be [] to fit none, but it is "
            f"{values.shown(params)}. The search starts at the model's own values."
        )
    known = [*model._fields["params"], *of_sensors]
    for name in listed:
        if name not in known:
            advice = suggestion(name, known) if known else "Add it to the model's params."
            raise InputError(
                f"params names '{name}', which is not a parameter of the model. {advice}"
            )
    refuse_idle([name for name in listed if name not in of_sensors], model._fields)
    return list(dict.fromkeys([*listed, *of_sensors])) if len(listed) else []


def _require_defined(model: Model, records: list[Record]) -> None:
    """A sensor's error may take a few observations beyond the domain of the equations."""
    system, record = model.problem.system, max(records, key=lambda record: len(record.times))
    record = record.part(slice(None, None, 1 + len(record.times) // 256))
    states = [np.full(len(record.times), mean) for mean in system.initial.means[0]]
    for state in np.unique(record.states):
        own = record.states == state
        states[state] = np.interp(record.times, record.times[own], record.values[own])
    entries = [entry for f in functions(system) for entry in on_arrays(f, record.times, states)]
    if (share := np.isnan(entries).any(0).mean()) > 0.25:
        raise InputError(
            f"The equations are undefined at {share:.0%} of the record, as a root or a logarithm "
            "of a negative number is. Check the record's sign and offset."
        )
