"""Opening what a run has saved."""

from os import PathLike
from pathlib import Path

from torchfpk.api.passage import Passage
from torchfpk.api.result import Result
from torchfpk.errors import InputError
from torchfpk.result import storage
from torchfpk.result.filenames import FILE_NAME, PASSAGE
from torchfpk.result.layout import holds_passage, missing


def load(path: str | PathLike[str]) -> Result | Passage:
    """The result, or the first passage, in a netCDF file or in a run's folder.

    Raises:
        InputError: If the file is missing, is not a result, or has a newer format.
    """
    file = Path(path).expanduser()
    if file.is_dir():
        only_passage = (file / PASSAGE).exists() and not (file / FILE_NAME).exists()
        file /= PASSAGE if only_passage else FILE_NAME
    dataset = storage.read(file)
    if absent := missing(dataset):
        raise InputError(
            f"{file} is only part of a result: it lacks {', '.join(absent)}. "
            "Load the original, or open this one with xarray."
        )
    return Passage(dataset) if holds_passage(dataset) else Result(dataset)
