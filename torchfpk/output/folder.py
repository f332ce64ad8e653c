"""Writing a run's folder: the numbers first, so that no fault in a figure can lose them."""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torchfpk.output.kinds import KINDS, available
from torchfpk.result.atomic import atomic, refuse_existing
from torchfpk.result.filenames import ANIMATION, FILE_NAME, REPORT, SUMMARY, subfolders
from torchfpk.result.layout import to_json
from torchfpk.result.quantities import Quantities
from torchfpk.result.storage import write

_PICTURES = (*(f"{kind}.png" for kind in KINDS), REPORT, ANIMATION)


def write_numbers(result: Quantities, folder: Path, *, overwrite: bool = False) -> None:
    """Write result.nc and summary.json, for a result that is complete or not.

    With `overwrite` they replace an earlier result, whose figures are removed. Without it, an
    earlier result raises InputError.
    """
    if not overwrite:
        for name in (FILE_NAME, SUMMARY):
            refuse_existing(folder / name)
    write(result.dataset, folder / FILE_NAME, overwrite=overwrite)
    write_summary(result, folder, [])
    if overwrite:
        _remove(folder, _PICTURES)


def further_pairs(folder: Path) -> list[Path]:
    """The subfolders that the run in this folder wrote, known by their having its configuration."""

    def config(folder: Path) -> Any:
        return json.loads((folder / SUMMARY).read_bytes())["config"]

    found = []
    for summary in folder.glob(f"*/{SUMMARY}"):
        with suppress(OSError, ValueError, KeyError, TypeError):
            own, pair = config(folder), summary.parent
            if pair.name in subfolders(own["model"]["observe"]) and config(pair) == own:
                found.append(pair)
    return found


def remove_run(folder: Path) -> None:
    """Remove the files of a run, and the folder if it holds nothing else."""
    _remove(folder, (SUMMARY, FILE_NAME, *_PICTURES))
    with suppress(OSError):
        folder.rmdir()


def write_pictures(
    result: Quantities,
    folder: Path,
    *,
    plots: bool = True,
    animation: bool = False,
) -> list[str]:
    """Add the figures with the report, and density.gif, to a folder that has the numbers.

    Returns a warning for each that could not be written. summary.json gains these too. The imports
    are inside, since matplotlib is slow to import and may itself be at fault.
    """
    faults: list[str] = []

    @contextmanager
    def attempt(name: str) -> Iterator[Path]:
        try:
            yield folder / name
        except Exception as error:
            faults.append(
                f"{name} could not be written ({type(error).__name__}: {error}). The numbers are "
                f"safe in {FILE_NAME}; torchfpk.load reads it, and can draw the figures again."
            )

    kinds, images = available(result) if plots else [], {}
    for kind in kinds:
        with attempt(f"{kind}.png") as path:
            from torchfpk.output.figures import draw

            images[kind] = draw(result, kind).png()
            write_file(path, images[kind])
    if animation:
        with attempt(ANIMATION) as path:
            from torchfpk.output.animation import gif

            write_file(path, gif(result))
    if plots:
        with attempt(REPORT) as path:
            from torchfpk.output.report import report

            write_file(path, report(result, images, faults).encode(errors="backslashreplace"))
    if faults:
        write_summary(result, folder, faults)
    return faults


def write_summary(result: Any, folder: Path, faults: list[str]) -> None:
    """The `summary` of a density or a first passage, with `faults` among its warnings."""
    summary = result.summary
    summary["warnings"] += faults
    write_file(folder / SUMMARY, f"{to_json(summary, indent=2)}\n".encode())


def write_file(path: Path, content: bytes) -> None:
    """Whole or not at all, in place of any that is there."""
    with atomic(path, overwrite=True) as draft:
        draft.write_bytes(content)


def _remove(folder: Path, names: Collection[str]) -> None:
    for name in names:
        (folder / name).unlink(missing_ok=True)
