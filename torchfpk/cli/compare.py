"""The `torchfpk-compare` command: the estimators on the same paths, against a reference."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from torchfpk.cli.display import print_rows, progress_bar
from torchfpk.cli.job import Job
from torchfpk.cli.launch import launch
from torchfpk.result.atomic import refuse_unwritable
from torchfpk.result.spreadsheet import write_csv
from torchfpk.validation import choice

if TYPE_CHECKING:
    from torchfpk.comparison.case import Case
    from torchfpk.comparison.trials import Trials

_DETAIL, _OVERVIEW = "comparison.csv", "table.csv"


def main(arguments: Sequence[str] | None = None) -> int:
    return launch(compare_job, "compare", arguments)


def compare_job(job: Job) -> None:
    """Both CSV files are rewritten after each run, so that Ctrl-C loses only that run."""
    from torchfpk.comparison import trials as comparison  # torch is slow to import
    from torchfpk.comparison.case import Case

    plots, methods = job.flag("plots"), job.as_list("methods")
    for method in methods:
        choice(method, "methods", comparison.known_methods())
    # `samples=` and `seed=` mean here what they mean in a run: one count, and the first seed.
    given = any(override.startswith("samples=") for override in job.config["overrides"])
    listed = [job.settings.samples] if given else job.as_list("sample_counts")
    counts = sorted({replace(job.settings, samples=count).samples for count in listed})
    seeds = job.seeds()
    job.claim(_DETAIL, _OVERVIEW)
    cache = Path(job.config["cache"])
    if job.writes:
        refuse_unwritable(cache, "Choose another folder for cache=.")

    with job.sharded(), progress_bar(shown=not job.swept) as progress:

        def reference_progress(stage: str, done: float) -> None:
            if stage == "reference":
                progress(stage, done)

        def finished(trials: "Trials", done: float) -> None:
            if job.writes:
                write_csv(comparison.detail(trials, case.problem.snapshots), job.folder / _DETAIL)
                write_csv(comparison.overview(trials), job.folder / _OVERVIEW)
            progress("runs", done)

        case = Case(job.model, job.settings, cache, reference_progress)
        trials = comparison.compare(case, methods, counts, seeds, finished)

    if not job.writes:
        return
    reference = case.reference
    against = (
        f"{reference.samples:,} Monte Carlo paths" if reference.samples else "the exact density"
    )
    print(f"{job.model.name}: errors at the worst snapshot against {against}; median (range)")
    print_rows(comparison.overview(trials))
    if plots:
        _draw(case, trials, counts[0], seeds[0], job.folder)
    print(f"Folder: {job.folder}", flush=True)


def _draw(case: "Case", trials: "Trials", samples: int, seed: int, folder: Path) -> None:
    from torchfpk.comparison import side_by_side  # matplotlib is slow to import

    shown = {method: runs[seed] for (method, count), runs in trials.items() if count == samples}
    solutions = {
        method: trial.solution
        for method, trial in shown.items()
        if trial.solution and trial.solution.evolution.status == "complete"
    }
    if solutions:
        side_by_side.save(side_by_side.fields(case, solutions), folder / "fields.png")
    side_by_side.save(side_by_side.marginals(case, shown, samples), folder / "marginals.png")
    curves = side_by_side.error_curves(
        "Error at the worst snapshot", {case.model.name: trials}, False
    )
    side_by_side.save(curves, folder / "error_against_paths.png")
