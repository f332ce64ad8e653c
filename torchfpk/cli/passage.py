"""The `torchfpk-passage` command: the probability of first passage, and its folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from torchfpk.cli.display import print_table, progress_bar
from torchfpk.cli.job import Job
from torchfpk.cli.launch import launch
from torchfpk.cli.signals import held
from torchfpk.errors import InputError
from torchfpk.result.filenames import FILE_NAME, PASSAGE, REPORT, SUMMARY

if TYPE_CHECKING:
    from torchfpk.api.passage import Passage

_KINDS = ("passage", "noise")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if the result can be used, 130 after Ctrl-C or SIGTERM, and 1 otherwise."""
    return launch(passage_job, "passage", arguments)


def passage_job(job: Job) -> None:
    """Every rank samples, and rank 0 writes. An interrupted run is written before it fails."""
    plots, overwrite, config = job.flag("plots"), job.flag("overwrite"), job.config
    if job.writes and (job.folder / FILE_NAME).exists():
        raise InputError(
            f"{job.folder} holds a density's {FILE_NAME}. Choose another hydra.run.dir."
        )
    job.claim(PASSAGE, SUMMARY)
    settings = job.settings
    # These are slow to import.
    from torchfpk.api import passage as api
    from torchfpk.output.folder import write_summary

    request = api.Request(*(config[key] for key in ("of", "levels", "accuracy", "max_paths")))
    with job.sharded():
        with progress_bar(shown=not job.swept) as progress:
            passage = api.run(job.model, request, settings, progress, config)
        if not job.writes:
            return
        with held():
            passage.save(job.folder / PASSAGE, overwrite=overwrite)
            write_summary(passage, job.folder, [])
            for name in (*(f"{kind}.png" for kind in _KINDS), REPORT) if overwrite else ():
                (job.folder / name).unlink(missing_ok=True)

    faults = _write_pictures(passage, job.folder) if plots else []
    summary = passage.summary
    print(
        f"{job.model.name}: first passage of {passage.of} from {summary['statistics']['paths']:,} "
        f"paths, {passage.status} after {summary['seconds']['total']:.2f} s"
    )
    print_table(*passage.table())
    for warning in (*passage.warnings, *faults):
        if warning != passage.failure:
            print(f"Warning: {warning}")
    print(f"Folder: {job.folder}", flush=True)
    if passage.status == "interrupted":
        raise KeyboardInterrupt


def _write_pictures(passage: "Passage", folder: Path) -> list[str]:
    """Returns a warning if that fails, which summary.json gains too."""
    from torchfpk.output.folder import write_file, write_summary

    try:
        from torchfpk.output.kinds import has_spectra
        from torchfpk.output.passage import figure, report
        from torchfpk.output.spectra import spectra
        from torchfpk.result.summary import record

        model, images = record(passage.dataset, "model"), {"passage": figure(passage).png()}
        if has_spectra(model):
            images["noise"] = spectra(model).png()
        for kind, image in images.items():
            write_file(folder / f"{kind}.png", image)
        write_file(folder / REPORT, report(passage, images).encode(errors="backslashreplace"))
    except Exception as error:
        fault = (
            f"The figures and the report could not be written ({type(error).__name__}: {error}). "
            f"The numbers are safe in {PASSAGE}; torchfpk.load reads it, and can draw them again."
        )
        write_summary(passage, folder, [fault])
        return [fault]
    return []
