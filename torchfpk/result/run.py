"""What every kind of result has: its status, its records, its summary and its file."""

import json
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torchfpk.result import storage
from torchfpk.result.filenames import FILES
from torchfpk.result.layout import ESCAPED, content
from torchfpk.solution import Status


class Run:
    """What every stored run says of itself, be it a density, a first passage, paths or a fit."""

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
        checks = record(self._dataset, "checks")
        failed = [check["message"] for check in checks if not check["passed"]]
        return [self.failure, *failed] if self.failure else failed

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        dataset = self._dataset
        return {
            "format_version": int(dataset.attrs["format_version"]),
            "torchfpk_version": dataset.attrs["torchfpk_version"],
            "model": model_name(dataset),
            "status": self.status,
            "failure": self.failure,
            "warnings": self.warnings,
            "times": dataset.variables["time"].values.tolist(),
            **self._own_summary(),
            **{key: record(dataset, key) for key in ("seconds", "checks", "statistics", "config")},
        }

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a netCDF file that `load` reads. An existing file is kept unless `overwrite`."""
        file = Path(path).expanduser()
        if file.is_dir():
            file /= FILES[content(self._dataset)]
        storage.write(self._dataset, file, overwrite=overwrite)

    def _own_summary(self) -> dict[str, Any]:
        """The part of the summary that only this kind of result has."""
        return {}


def record(dataset: xr.Dataset, attribute: str) -> Any:
    """The value of an attribute that holds JSON. None if the file is from before it was added."""
    return json.loads(dataset.attrs.get(attribute, "null"))


def model_name(dataset: xr.Dataset) -> str:
    return _name(dataset.attrs["model"])


@lru_cache(maxsize=1)  # a long table is slow to parse, and every figure wants the model's name
def _name(model: str) -> str:
    return str(json.loads(model).get("name"))


def model_quantities(dataset: xr.Dataset) -> tuple[str, ...]:
    """The names of the model's quantities."""
    return _quantities(dataset.attrs["model"])


@lru_cache(maxsize=1)
def _quantities(model: str) -> tuple[str, ...]:
    return tuple(json.loads(model).get("quantities", ()))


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
