"""The `torchfpk-passage` command: the probability of first passage, and its folder."""

from collections.abc import Sequence
from dataclasses import fields
from typing import TYPE_CHECKING

from torchfpk.cli.closing import finish
from torchfpk.cli.display import print_table, progress_bar
from torchfpk.cli.job import Job
from torchfpk.cli.launch import launch
from torchfpk.cli.signals import signals_deferred
from torchfpk.result.filenames import PASSAGE

if TYPE_CHECKING:
    from torchfpk.api.passage import Passage


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if the result can be used, 130 after Ctrl-C or SIGTERM, and 1 otherwise."""
    return launch(passage_job, "passage", arguments)


def passage_job(job: Job) -> None:
    """Every rank samples, and rank 0 writes. An interrupted run is written before it fails."""
    plots, overwrite, config = job.flag("plots"), job.flag("overwrite"), job.config
    job.claim_result(PASSAGE)
    settings = job.settings
    # These are slow to import.
    from torchfpk.api import passage as api
    from torchfpk.output.folder import write_numbers

    request = api.Request(**{each.name: config[each.name] for each in fields(api.Request)})
    with job.sharded():
        with progress_bar(shown=not job.swept) as progress:
            passage = api.run(job.model, request, settings, progress, config)
        if not job.writes:
            return
        with signals_deferred():
            write_numbers(passage, job.folder, overwrite=overwrite)
    finish({job.folder: passage}, _print_passage, plots=plots)


def _print_passage(passage: "Passage") -> None:
    summary = passage.summary
    paths, seconds = summary["statistics"]["paths"], summary["seconds"]["total"]
    print(
        f"{summary['model']}: first passage of {passage.of} from {paths:,} paths, "
        f"{passage.status} after {seconds:.2f} s"
    )
    if method := summary["statistics"].get("method"):
        print(method)
    print_table(*passage.table())
    if "mean_time" in summary:
        print_table(*passage.mean_time_table())
    if "sensitivities" in summary:
        print(f"Derivatives at t = {summary['times'][-1]:g}")
        print_table(*passage.ranking())
