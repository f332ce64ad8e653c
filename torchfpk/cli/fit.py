"""The `torchfpk-fit` command: a model fitted to records, and its folder."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torchfpk.cli import torchrun
from torchfpk.cli.closing import finish
from torchfpk.cli.display import print_table, progress_bar
from torchfpk.cli.job import Job
from torchfpk.cli.launch import launch
from torchfpk.cli.overrides import with_decoded_keys
from torchfpk.cli.signals import signals_deferred
from torchfpk.errors import InputError
from torchfpk.result.filenames import FIT, FITTED_MODEL

if TYPE_CHECKING:
    from torchfpk.api.fitting import Fit


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if the fit is written, 130 after Ctrl-C or SIGTERM, and 1 otherwise."""
    return launch(fit_job, "fit", arguments)


def fit_job(job: Job) -> None:
    """A record is filtered from end to end, so ranks cannot share it."""
    if torchrun.world_size() > 1:
        raise InputError("A fit is not shared among ranks. Run it without torchrun.")
    plots, overwrite = job.flag("plots"), job.flag("overwrite")
    config = with_decoded_keys(job.config)
    for key, example in (("data", "data.x=record.csv"), ("params", "'params=[c,sigma]'")):
        if config[key] is None:
            raise InputError(f"{key} is missing. Give it as in {example}.")
    job.claim_result(FIT)
    job.claim(FITTED_MODEL)
    # These are slow to import.
    from torchfpk.api import fitting as api
    from torchfpk.output.folder import write_numbers
    from torchfpk.output.model_file import write_model

    options = api.FitOptions(config["seed"], config["audit"])
    arguments = {key: config[key] for key in ("params", "error", "ranges")}
    with progress_bar(shown=not job.swept) as progress:
        fitted = api.run(job.model, config["data"], arguments, options, progress, config)
    with signals_deferred():
        write_numbers(fitted, job.folder, overwrite=overwrite)
        write_model(fitted.model.to_dict(), job.folder / FITTED_MODEL)
    finish({job.folder: fitted}, _print_fit, plots=plots)


def _print_fit(fitted: "Fit") -> None:
    summary = fitted.summary
    print(
        f"{summary['model']}: {summary['observations']:,} observations, log-likelihood "
        f"{fitted.log_likelihood:.2f}, AIC {fitted.aic:.2f}, "
        f"after {summary['seconds']['total']:.2f} s"
    )
    if fitted.params:
        print_table(*fitted.table())
