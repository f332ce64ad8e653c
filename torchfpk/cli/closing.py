"""How a command ends once its numbers are written: the pictures, the printout and the status."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torchfpk.errors import TorchfpkError


def finish(
    results: Mapping[Path, Any], print_result: Callable[[Any], None], **pictures: bool
) -> None:
    """Draw and print the result of each folder, and then raise if any of them is incomplete."""
    from torchfpk.output.folder import write_pictures  # xarray is slow to import

    for folder, result in results.items():
        faults = write_pictures(result, folder, **pictures)
        print_result(result)
        for warning in (*result.warnings, *faults):
            if warning != result.failure:
                print(f"Warning: {warning}")
        print(f"Folder: {folder}", flush=True)
    if any(result.status == "interrupted" for result in results.values()):
        raise KeyboardInterrupt
    for result in results.values():
        if result.status != "complete":
            raise TorchfpkError(f"{result.failure} The snapshots so far are kept.")
