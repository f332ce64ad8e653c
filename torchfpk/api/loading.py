"""Opening what a run has saved."""

from os import PathLike
from pathlib import Path

from torchfpk.api.fitting import Fit
from torchfpk.api.passage import Passage
from torchfpk.api.result import Result
from torchfpk.api.simulation import Paths
from torchfpk.errors import InputError
from torchfpk.result import storage
from torchfpk.result.filenames import FILE_NAME, FILES
from torchfpk.result.layout import content, missing
from torchfpk.result.paths import unpack


def load(path: str | PathLike[str]) -> Result | Passage | Paths | Fit:
    """The result, the first passage, the paths or the fit in a netCDF file or in a run's folder.

    Raises:
        InputError: If the file is missing, is not a result, or has a newer format.
    """
    file = Path(path).expanduser()
    if file.is_dir():
        file /= next((name for name in FILES.values() if (file / name).exists()), FILE_NAME)
    dataset = storage.read(file)
    if absent := missing(dataset):
        raise InputError(
            f"{file} is only part of a result: it lacks {', '.join(absent)}. "
            "Load the original, or open this one with xarray."
        )
    if content(dataset) == "fit":
        return Fit(dataset)
    if content(dataset) == "paths":
        return Paths(*unpack(dataset))
    return Passage(dataset) if content(dataset) == "passage" else Result(dataset)
