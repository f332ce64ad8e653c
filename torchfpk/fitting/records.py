"""The records and the sensors of a fit, out of what a user gave."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfpk.errors import InputError
from torchfpk.model import values
from torchfpk.model.names import known_state
from torchfpk.model.tables.signals import read_record
from torchfpk.problem import System

Sensors = Mapping[int, float | str]
"""For each observed state, its sensor's standard deviation, or the parameter that holds it."""

_AGREEMENT = 1e-5  # of a record's size, with a start that is a point


@dataclass(frozen=True, eq=False)
class Record:
    """The observations of one path, in the order of time."""

    times: np.ndarray
    states: np.ndarray  # which state each observation is of
    values: np.ndarray

    def part(self, chosen: Any) -> "Record":
        return Record(self.times[chosen], self.states[chosen], self.values[chosen])


def joined(records: Sequence[Record]) -> Record:
    """One after the other."""
    return Record(
        *(np.concatenate(c) for c in zip(*(vars(r).values() for r in records), strict=True))
    )


def read_records(data: Any, names: Sequence[str]) -> list[Record]:
    """A mapping from states to tables, or a list of such mappings."""
    several = isinstance(data, list | tuple)
    listed = list(data) if several else [data]
    if not listed or not all(isinstance(each, Mapping) and each for each in listed):
        raise InputError(
            f"data must map each observed state to its table, as in {{{names[0]}: record.csv}}, "
            f"or be a list of such mappings, one per record. It is {values.shown(data)}."
        )
    return [
        _read(each, f"data[{k}]" if several else "data", names) for k, each in enumerate(listed)
    ]


def _read(tables: Mapping[Any, Any], where: str, names: Sequence[str]) -> Record:
    parts = []
    for key, given in tables.items():
        state = names.index(known_state(key, where, names))
        times, observed = read_record(given, f"{where}.{key}")
        if times[0] < 0:
            raise InputError(
                f"{where}.{key} begins at t = {times[0]:g}, but the model starts at 0. "
                "Shift its times."
            )
        if len(times) > 2 and observed.min() == observed.max():
            raise InputError(
                f"{where}.{key} is constant at {observed[0]:g}, so it says nothing of the noise. "
                "Check its columns."
            )
        parts.append(Record(times, np.full(len(times), state), observed))
    whole = joined(parts)
    return whole.part(np.argsort(whole.times, kind="stable"))


def read_sensors(error: Any, records: Sequence[Record], names: Sequence[str]) -> Sensors:
    """A state that `error` leaves out is observed exactly."""
    observed = np.unique(np.concatenate([record.states for record in records])).tolist()
    sensors: dict[int, float | str] = dict.fromkeys(observed, 0.0)
    example = f"{{'{names[observed[0]]}': 0.05}}"
    for key, given in values.by_name(
        error, "error", "states to their sensors' errors", example
    ).items():
        state = names.index(known_state(key, "error", names))
        if state not in sensors:
            raise InputError(f"error names '{key}', of which data has no record. Remove it.")
        if isinstance(given, str) and given.strip().isidentifier():
            sensors[state] = given.strip()
        elif (number := values.number(given, f"error.{key}")) >= 0:
            sensors[state] = number
        else:
            raise InputError(f"error.{key} is {number:g}. A standard deviation is 0 or more.")
    return sensors


def without_known_start(record: Record, system: System, exact: Sequence[int]) -> Record:
    """Less exact observations at t = 0 of a state that starts at a point: they have no density."""
    start, kept = system.initial, np.ones(len(record.times), bool)
    for index in np.flatnonzero(record.times == 0):
        state, value = record.states[index], record.values[index]
        if state in exact and not start.covariances[:, state, state].all():
            size = np.abs(record.values[record.states == state]).max()
            if np.abs(start.means[:, state] - value).max() > _AGREEMENT * size:
                raise InputError(
                    f"The record has {system.names[state]} = {value:.8g} at t = 0, with no error, "
                    f"but the model starts at the point {start.means[0, state]:.8g}. Give initial "
                    "that mean or a cov, or give the sensor an error."
                )
            kept[index] = False
    return record.part(kept)


def guess_error(records: Sequence[Record], state: int) -> float:
    """Half the sensor's error that would explain the second differences by itself."""
    series = np.concatenate([record.values[record.states == state] for record in records])
    return float(np.sqrt(np.mean(np.diff(series, 2) ** 2) / 6) / 2) or float(series.std())
