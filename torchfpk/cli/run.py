"""The `torchfpk` command: solve one model, and write its folder."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from torchfpk.cli.closing import print_closing
from torchfpk.cli.display import progress_bar
from torchfpk.cli.job import Job
from torchfpk.cli.launch import launch
from torchfpk.cli.signals import held
from torchfpk.errors import InputError, TorchfpkError
from torchfpk.result.filenames import FILE_NAME, PASSAGE, SUMMARY, subfolders
from torchfpk.runtime.imports import lasting

_FRAMES = 60


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if the result can be used, 130 after Ctrl-C or SIGTERM, and 1 otherwise."""
    return launch(partial(solve_job, own_process=arguments is None), "config", arguments)


def solve_job(job: Job, own_process: bool = False) -> None:
    """Every rank solves, and rank 0 writes. An incomplete result is written before it fails."""
    pictures = {key: job.flag(key) for key in ("plots", "animation")}
    if job.writes and (job.folder / PASSAGE).exists():  # whose summary and report would be lost
        raise InputError(f"{job.folder} holds a {PASSAGE}. Choose another hydra.run.dir.")
    names = subfolders(job.config["model"]["observe"] or [])
    job.claim(*(str(Path(name, file)) for name in names for file in (FILE_NAME, SUMMARY)))
    folders = [job.folder / name for name in names]
    with lasting() if own_process and not job.swept else nullcontext():
        settings = job.settings
        # These take seconds to import, so they wait until nothing is left to refuse.
        from torchfpk import pipeline
        from torchfpk.output.folder import further_pairs, remove_run, write_numbers, write_pictures
        from torchfpk.result.layout import to_dataset
        from torchfpk.result.quantities import Quantities

    frames = _FRAMES if pictures["animation"] else 0
    with job.sharded():
        with progress_bar(shown=not job.swept) as progress:
            solutions = pipeline.run(job.model.problem, settings, progress, frames=frames)
        if not job.writes:
            return
        with held():
            results = {
                folder: Quantities(to_dataset(solution, job.config["model"], job.config))
                for folder, solution in zip(folders, solutions, strict=False)
            }
            outdated = [folder for folder in further_pairs(job.folder) if folder not in results]
            for folder, result in results.items():
                write_numbers(result, folder, overwrite=job.flag("overwrite"))
            for folder in outdated:
                remove_run(folder)

    for folder, result in results.items():
        faults = write_pictures(result, folder, **pictures)
        print_closing(result.summary, result.dataset["pdf"].shape[1:], faults)
        print(f"Folder: {folder}", flush=True)
    if any(result.status == "interrupted" for result in results.values()):
        raise KeyboardInterrupt
    for result in results.values():
        if result.status != "complete":
            raise TorchfpkError(f"{result.failure} The snapshots so far are kept.")
