"""Writing a run's folder: the numbers first, so that no fault in a figure can lose them."""

import gc
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torchfpk.output.kinds import KINDS, TITLES, available
from torchfpk.output.report import report
from torchfpk.result.atomic import refuse_existing, write_file
from torchfpk.result.filenames import ANIMATION, FILE_NAME, FILES, REPORT, SUMMARY, subfolders
from torchfpk.result.layout import content, to_json
from torchfpk.result.run import Run
from torchfpk.result.storage import write


def write_numbers(run: Run, folder: Path, *, overwrite: bool = False) -> None:
    """Write the netCDF file and summary.json, for a result of any kind, complete or not.

    With `overwrite` they replace an earlier result, whose figures are removed. Without it, an
    earlier result raises InputError.
    """
    holds = content(run.dataset)
    if not overwrite:
        for name in (FILES[holds], SUMMARY):
            refuse_existing(folder / name)
    write(run.dataset, folder / FILES[holds], overwrite=overwrite)
    _write_summary(run, folder, [])
    if overwrite:
        _remove_pictures(folder, TITLES[holds])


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


def remove_pair(folder: Path) -> None:
    """Remove the files of a further pair, and its folder if that holds nothing else."""
    for name in (SUMMARY, FILE_NAME):
        (folder / name).unlink(missing_ok=True)
    _remove_pictures(folder, KINDS)
    with suppress(OSError):
        folder.rmdir()


def write_pictures(
    run: Any, folder: Path, *, plots: bool = True, animation: bool = False
) -> list[str]:
    """Add the figures with the report, and density.gif, to a folder that has the numbers.

    Returns a warning for each that could not be written. summary.json gains these too. The imports
    are inside, since matplotlib is slow to import and may itself be at fault.
    """
    faults: list[str] = []
    file = FILES[content(run.dataset)]

    @contextmanager
    def attempt(name: str) -> Iterator[Path]:
        collecting = gc.isenabled()
        gc.disable()  # a figure is many small objects, and none is garbage until it is written
        try:
            yield folder / name
        except Exception as error:
            faults.append(
                f"{name} could not be written ({type(error).__name__}: {error}). The numbers are "
                f"safe in {file}; torchfpk.load reads it, and can draw the figures again."
            )
        finally:
            if collecting:
                gc.enable()

    images = {}
    for kind in available(run) if plots else []:
        with attempt(f"{kind}.png") as path:
            from matplotlib import rc_context

            from torchfpk.output.figures import draw

            with rc_context({"text.hinting": "no_hinting"}):  # it takes a quarter of a text's time
                images[kind] = draw(run, kind).png()
            write_file(path, images[kind])
    if animation:
        with attempt(ANIMATION) as path:
            from torchfpk.output.animation import gif

            write_file(path, gif(run))
    if plots:
        with attempt(REPORT) as path:
            write_file(path, report(run, images, faults).encode(errors="backslashreplace"))
    if faults:
        _write_summary(run, folder, faults)
    return faults


def _write_summary(run: Run, folder: Path, faults: list[str]) -> None:
    summary = run.summary
    summary["warnings"] += faults
    write_file(folder / SUMMARY, f"{to_json(summary, indent=2)}\n".encode())


def _remove_pictures(folder: Path, kinds: Iterable[str]) -> None:
    for name in (*(f"{kind}.png" for kind in kinds), REPORT, ANIMATION):
        (folder / name).unlink(missing_ok=True)
