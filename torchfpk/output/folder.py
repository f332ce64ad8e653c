"""Writing a run's folder: the numbers first, so that no fault in a figure can lose them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from torchfpk.output.kinds import KINDS, available
from torchfpk.result.atomic import atomic, refuse_existing
from torchfpk.result.layout import to_json
from torchfpk.result.quantities import Quantities
from torchfpk.result.storage import FILE_NAME, write

SUMMARY = "summary.json"
REPORT = "report.html"
ANIMATION = "density.gif"


def write_run(
    result: Quantities,
    folder: str | PathLike[str],
    *,
    plots: bool = True,
    animation: bool = False,
    overwrite: bool = False,
    config: Mapping[str, Any] | None = None,
) -> list[str]:
    """Write result.nc and summary.json, then the figures, the report and the animation.

    Args:
        result: The result, complete or not.
        folder: Made if it is absent.
        plots: Whether to write the figures and the report.
        animation: Whether to write density.gif.
        overwrite: Replace an earlier result in the folder, and remove its figures.
        config: The configuration to record in place of the result's own.

    Returns:
        A warning for each picture that could not be written. summary.json lists these too.

    Raises:
        InputError: If the folder holds a result, and `overwrite` is not set.
    """
    folder = Path(folder)
    if config is not None:
        result = Quantities(result.dataset.assign_attrs(config=to_json(config)))
    if not overwrite:
        for name in (FILE_NAME, SUMMARY):
            refuse_existing(folder / name)
    write(result.dataset, folder / FILE_NAME, overwrite=overwrite)
    summary = result.summary
    _write(folder / SUMMARY, f"{to_json(summary, indent=2)}\n".encode())
    if overwrite:
        for name in (*(f"{kind}.png" for kind in KINDS), REPORT, ANIMATION):
            (folder / name).unlink(missing_ok=True)

    faults = _write_pictures(result, folder, plots, animation)
    if faults:
        summary["warnings"] += faults
        _write(folder / SUMMARY, f"{to_json(summary, indent=2)}\n".encode())
    return faults


def _write_pictures(result: Quantities, folder: Path, plots: bool, animation: bool) -> list[str]:
    """The imports are inside, since matplotlib is slow to import and may itself be at fault."""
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

    images = {}
    for kind in available(result) if plots else ():
        with attempt(f"{kind}.png") as path:
            from torchfpk.output.figures import draw

            images[kind] = draw(result, kind).png()
            _write(path, images[kind])
    if animation:
        with attempt(ANIMATION) as path:
            from torchfpk.output.animation import gif

            _write(path, gif(result))
    if plots:
        with attempt(REPORT) as path:
            from torchfpk.output.report import report

            _write(path, report(result, images, faults).encode())
    return faults


def _write(path: Path, content: bytes) -> None:
    with atomic(path, overwrite=True) as draft:
        draft.write_bytes(content)
