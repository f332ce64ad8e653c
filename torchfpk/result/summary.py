"""summary.json: the records of a result, and its figures of merit at each snapshot."""

import json
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from torchfpk.result.layout import ERROR_PREFIX, ESCAPED, ESTIMATE_PREFIX, to_json, without_tables
from torchfpk.solution import Status


class Run:
    """What every stored run says of itself, be it a density or a first passage."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @property
    def dataset(self) -> xr.Dataset:
        """The content of its netCDF file."""
        return self._dataset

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


def record(dataset: xr.Dataset, attribute: str) -> Any:
    """The value of an attribute that holds JSON. None if the file is from before it was added."""
    return json.loads(dataset.attrs.get(attribute, "null"))


def outline(dataset: xr.Dataset) -> dict[str, Any]:
    """The model without its tables."""
    return json.loads(_outline(dataset.attrs["model"]))


@lru_cache(maxsize=1)  # a long table is slow to parse, and every figure wants the model's name
def _outline(model: str) -> str:
    return to_json(without_tables(json.loads(model)))


def messages(dataset: xr.Dataset) -> list[str]:
    """The failure, if there is one, and the message of each check that failed."""
    failed = [check["message"] for check in record(dataset, "checks") if not check["passed"]]
    return [dataset.attrs["failure"], *failed] if dataset.attrs["failure"] else failed


def stored(dataset: xr.Dataset, name: str) -> np.ndarray | None:
    """The values of a variable that not every result has. A state of that name is not it."""
    return dataset.variables[name].values if name in dataset.data_vars else None


def snapshot_rows(dataset: xr.Dataset) -> np.ndarray:
    """Where each snapshot is on the dense time axis."""
    times, dense = (dataset.variables[name].values for name in ("time", "dense_time"))
    return np.array([np.abs(dense - time).argmin() for time in times], dtype=int)


def escaped(dataset: xr.Dataset) -> np.ndarray | None:
    """All the mass that has escaped, on the dense time axis. None if it was not counted."""
    below, above = (stored(dataset, name) for name in ESCAPED)
    return None if below is None or above is None else (below + above).max(axis=-1)


def summarise(dataset: xr.Dataset) -> dict[str, Any]:
    """The content of summary.json."""
    rows = snapshot_rows(dataset)
    summary = {
        "format_version": dataset.attrs["format_version"],
        "torchfpk_version": dataset.attrs["torchfpk_version"],
        "model": outline(dataset).get("name"),
        "states": record(dataset, "states"),
        "status": dataset.attrs["status"],
        "failure": dataset.attrs["failure"],
        "warnings": messages(dataset),
        "times": dataset.variables["time"].values,
    }
    if estimates := _measures(dataset, ESTIMATE_PREFIX):
        summary["estimated_errors"] = estimates
    summary |= {key: record(dataset, key) for key in ("seconds", "checks", "statistics")}
    for name in ("mass", "negative_mass", "outflow"):
        summary[name] = dataset.variables[name].values[rows]
    if (lost := escaped(dataset)) is not None:
        summary["escaped"] = lost[rows]
    if "reference_pdf" in dataset.data_vars:
        reference = dataset.variables["reference_pdf"].attrs
        summary["reference"] = {"kind": reference["kind"], "samples": int(reference["samples"])}
        summary["errors"] = _measures(dataset, ERROR_PREFIX)
    return json.loads(to_json(summary)) | {"config": record(dataset, "config")}


def _measures(dataset: xr.Dataset, prefix: str) -> dict[str, np.ndarray]:
    names = [name for name in map(str, dataset.data_vars) if name.startswith(prefix)]
    return {name.removeprefix(prefix): dataset.variables[name].values for name in names}
