"""Reading and writing result.nc."""

from pathlib import Path

import numpy as np
import xarray as xr

from torchfpk import __version__
from torchfpk.errors import InputError
from torchfpk.result.atomic import atomic
from torchfpk.result.layout import FORMAT_VERSION

FILE_NAME = "result.nc"
_ATTRIBUTES = ("status", "failure", "states", "model", "config", "checks", "seconds", "statistics")
_VARIABLES = ("pdf", "marginal_1", "marginal_2", "mean", "mass", "negative_mass", "outflow")
_REMEDY = f"Give the {FILE_NAME} of a run, or a file that Result.save wrote."


def write(dataset: xr.Dataset, path: Path, *, overwrite: bool) -> None:
    """Write the dataset atomically."""
    encoding = {
        name: {"_FillValue": None, "zlib": variable.size > 1000, "complevel": 1}
        for name, variable in dataset.variables.items()
    }
    with atomic(path, overwrite=overwrite) as draft:
        dataset.to_netcdf(draft, engine="netcdf4", format="NETCDF4", encoding=encoding)


def read(path: Path) -> xr.Dataset:
    """The whole dataset in memory, with the file closed again."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. {_REMEDY}")
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_times=False) as dataset:
            _check_format(dataset, path)
            return dataset.load().drop_encoding()
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read as netCDF ({cause}). {_REMEDY}") from error


def _check_format(dataset: xr.Dataset, path: Path) -> None:
    version = dataset.attrs.get("format_version")
    if "torchfpk_version" not in dataset.attrs or not isinstance(version, int | np.integer):
        raise InputError(f"{path} is a netCDF file, but not a torchfpk result. {_REMEDY}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, from torchfpk {dataset.attrs['torchfpk_version']}. "
            f"This is torchfpk {__version__}, which reads up to format {FORMAT_VERSION}. "
            "Upgrade torchfpk."
        )
    missing = [name for name in _ATTRIBUTES if name not in dataset.attrs]
    missing += [name for name in _VARIABLES if name not in dataset.variables]
    if missing:
        raise InputError(
            f"{path} is only part of a result: it lacks {', '.join(missing)}. "
            "Load the original, or open this one with xarray."
        )
