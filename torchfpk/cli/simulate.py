"""The `torchfpk-simulate` command: sample paths, and their folder."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torchfpk.cli import torchrun
from torchfpk.cli.closing import finish
from torchfpk.cli.display import progress_bar
from torchfpk.cli.job import Job
from torchfpk.cli.launch import launch
from torchfpk.cli.signals import signals_deferred
from torchfpk.errors import InputError
from torchfpk.result.filenames import PATHS

if TYPE_CHECKING:
    from torchfpk.api.simulation import Paths


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if the paths are written, 130 after Ctrl-C or SIGTERM, and 1 otherwise."""
    return launch(simulate_job, "simulate", arguments)


def simulate_job(job: Job) -> None:
    """The paths are held in one process's memory, so ranks cannot share them."""
    if torchrun.world_size() > 1:
        raise InputError("Paths are not shared among ranks. Sweep over seeds: -m seed=0,1,2.")
    plots, overwrite, config = job.flag("plots"), job.flag("overwrite"), job.config
    job.claim_result(PATHS)
    # These are slow to import.
    from torchfpk.api import simulation as api
    from torchfpk.output.folder import write_numbers
    from torchfpk.settings import Settings

    request = api.PathRequest(*(config[key] for key in ("samples", "times", "tangents")))
    chosen = {key: config[key] for key in ("seed", "paths", "device", "dtype", "backend")}
    with progress_bar(shown=not job.swept) as progress:
        paths = api.run(job.model, request, Settings.from_dict(chosen), progress, config)
    with signals_deferred():
        write_numbers(paths, job.folder, overwrite=overwrite)
    finish({job.folder: paths}, _print_paths, plots=plots)


def _print_paths(paths: "Paths") -> None:
    summary, (times, samples, _) = paths.summary, paths.states.shape
    print(
        f"{summary['model']}: {samples:,} paths of {', '.join(paths.names)} at {times:,} times, "
        f"with a step of {summary['statistics']['path_dt']:.3g}, "
        f"after {summary['seconds']['total']:.2f} s"
    )
