"""Reading and writing netCDF files, from any thread and under any name."""

import os
import sys
import threading
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from torchfpk import __version__
from torchfpk.errors import InputError
from torchfpk.result.atomic import atomic
from torchfpk.result.filenames import FILE_NAME
from torchfpk.result.layout import FORMAT_VERSION, content

_REMEDY = f"Give the {FILE_NAME} of a run, or another file that torchfpk wrote."
_LIBRARY = threading.Lock()  # netCDF and HDF5 crash if two threads are inside them, in any files


def write(dataset: xr.Dataset, path: Path, *, overwrite: bool) -> None:
    """Write the dataset atomically."""
    dataset = _with_encoded_text(dataset)
    packed = content(dataset) != "paths"  # random numbers hardly shrink
    encoding = {
        name: {"_FillValue": None, "zlib": packed and variable.size > 1000, "complevel": 1}
        for name, variable in dataset.variables.items()
    }
    with atomic(path, overwrite=overwrite) as temporary, _LIBRARY:
        try:
            if _library_takes(temporary):
                dataset.to_netcdf(temporary, engine="netcdf4", format="NETCDF4", encoding=encoding)
                return
            # A file made in memory is as good to read, but netCDF cannot add to it later.
            file = netCDF4.Dataset(temporary.name, "w", format="NETCDF4", memory=1)
            try:
                dataset.dump_to_store(xr.backends.NetCDF4DataStore(file), encoding=encoding)
            finally:
                written = file.close()
            temporary.write_bytes(written)
        except RuntimeError as error:  # as netCDF reports a full disk
            raise OSError(f"{path} could not be written ({error}). Is the disk full?") from error


def read(path: Path) -> xr.Dataset:
    """The whole dataset in memory, with the file closed again."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. {_REMEDY}")
    try:
        with _LIBRARY, _opened(path) as file:
            dataset = xr.open_dataset(xr.backends.NetCDF4DataStore(file), decode_times=False)
            _check_format(dataset, path)
            dataset = dataset.load().drop_encoding()
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read as netCDF ({cause}). {_REMEDY}") from error
    dataset.set_close(None)
    return dataset


def _with_encoded_text(dataset: xr.Dataset) -> xr.Dataset:
    """A shallow copy to write, in which text beyond ASCII is UTF-8 bytes.

    netCDF4 would give such text the type NC_STRING, which Octave cannot read. Bytes are written
    as NC_CHAR, and come back as the same text.
    """
    dataset = dataset.copy()
    for attributes in (dataset.attrs, *(each.attrs for each in dataset.variables.values())):
        for key, value in attributes.items():
            if isinstance(value, str) and not value.isascii():
                attributes[key] = value.encode(errors="backslashreplace")
    return dataset


def _opened(path: Path) -> netCDF4.Dataset:
    if _library_takes(path):
        return netCDF4.Dataset(path.absolute())
    return netCDF4.Dataset("in memory", memory=path.read_bytes())


def _library_takes(path: Path) -> bool:
    """Whether netCDF would find this path. If not, Python moves the bytes.

    netCDF needs ASCII on Windows. Elsewhere it needs UTF-8, and reads a backslash as a slash.
    """
    name = str(path.absolute())
    if sys.platform == "win32":
        return name.isascii()
    return os.fsencode(name) == name.encode(errors="replace") and "\\" not in name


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
