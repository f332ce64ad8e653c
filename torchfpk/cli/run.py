"""The `torchfpk` command: solve one model, and write its folder."""

from collections.abc import Sequence
from pathlib import Path

from torchfpk.api import solving
from torchfpk.api.result import Result
from torchfpk.cli.display import print_table, progress_bar
from torchfpk.cli.job import Job
from torchfpk.cli.launch import launch
from torchfpk.errors import TorchfpkError
from torchfpk.output.folder import SUMMARY, write_run
from torchfpk.result.storage import FILE_NAME

_FRAMES = 60


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if the result can be used, 130 after Ctrl-C, and 1 otherwise."""
    return launch(solve_job, "config", arguments)


def solve_job(job: Job) -> None:
    """Every rank solves, and rank 0 writes. An incomplete result is written before it fails."""
    plots, animation = job.flag("plots"), job.flag("animation")
    subfolders = _subfolders(job)
    job.claim(*(str(sub / name) for sub in subfolders for name in (FILE_NAME, SUMMARY)))
    with job.sharded(), progress_bar(shown=not job.swept) as progress:
        results = solving.run(job.model, job.settings, progress, _FRAMES if animation else 0)
    if not job.writes:
        return

    # Every pair's numbers come before any figure, so that Ctrl-C during the figures loses none.
    overwrite = job.flag("overwrite")
    folders = [job.folder / sub for sub in subfolders]
    for result, folder in zip(results[1:], folders[1:], strict=False):
        write_run(result, folder, plots=False, overwrite=overwrite, config=job.config)
    for index, (result, folder) in enumerate(zip(results, folders, strict=False)):
        faults = write_run(
            result,
            folder,
            plots=plots,
            animation=animation,
            overwrite=overwrite or index > 0,
            config=job.config,
        )
        _print_closing(job, result, faults, folder)

    if any(result.status == "interrupted" for result in results):
        raise KeyboardInterrupt
    for result in results:
        if result.status != "complete":
            raise TorchfpkError(f"{result.failure} The snapshots so far are kept.")


def _subfolders(job: Job) -> list[Path]:
    names, views = job.model.problem.system.names, job.model.problem.views
    return [Path(), *(Path("_".join(names[i] for i in view.observed)) for view in views[1:])]


def _print_closing(job: Job, result: Result, faults: list[str], folder: Path) -> None:
    summary = result.summary
    seconds = summary["seconds"]
    _, rows, columns = result.dataset["pdf"].shape
    print(
        f"{job.model.name}: p({', '.join(result.names)}) on {rows} x {columns} points from "
        f"{job.settings.samples:,} paths, {result.status} after {seconds['total']:.2f} s"
        + (f" (reference: {seconds['reference']:.2f} s more)" if "errors" in summary else "")
    )
    errors = summary.get("errors", {})
    table = {
        "time": ("g", summary["times"]),
        "mass": (".6f", summary["mass"]),
        "negative mass": (".1e", summary["negative_mass"]),
        "outflow": (".1e", summary["outflow"]),
        **{f"{key} error": (".2g", errors[key]) for key in ("l1", "tail", "max") if key in errors},
    }
    cells = [
        ["" if v is None else format(v, spec) for v in values] for spec, values in table.values()
    ]
    print_table(list(table), zip(*cells, strict=True))
    for warning in (*result.warnings, *faults):
        if warning != result.failure:
            print(f"Warning: {warning}")
    print(f"Folder: {folder}", flush=True)
