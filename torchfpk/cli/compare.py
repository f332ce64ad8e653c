"""The `torchfpk-compare` command: the estimators on the same paths, against a reference."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from torchfpk.cli.display import print_table, progress_bar
from torchfpk.cli.job import Job
from torchfpk.cli.launch import launch
from torchfpk.comparison.table import DETAIL, METHODS, OVERVIEW
from torchfpk.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_MEDIANS = {"tail": "tail", "coefficients": "coefficient_error", "seconds": "seconds"}


def main(arguments: Sequence[str] | None = None) -> int:
    return launch(compare_job, "compare", arguments)


def compare_job(job: Job) -> None:
    from torchfpk.comparison.comparing import tabulate  # torch is slow to import
    from torchfpk.comparison.trials import known_methods, label_of

    plots, methods, settings = job.flag("plots"), job.as_list("methods"), job.settings
    given = {override.partition("=")[0] for override in job.config["overrides"]}
    label = label_of(settings.estimator)
    if "methods" not in given:
        methods = [*methods, label]
    elif label not in (*methods, *known_methods()):
        raise InputError(
            f"methods leaves out your {label}. Add it, as in 'methods=[dlm,neural,{label}]'."
        )
    # `samples=` and `seed=` mean here what they mean in a run: one count, and the first seed.
    counts = settings.samples if "samples" in given else job.as_list("sample_counts")
    seeds, cache = job.seeds(), Path(job.config["cache"])
    job.claim(DETAIL, OVERVIEW, METHODS)
    folder = job.folder if job.writes else None
    with job.sharded(), progress_bar(shown=not job.swept) as progress:
        table = tabulate(
            job.model, settings, methods, counts, seeds, cache, folder, plots, progress
        )
    if job.writes:
        _print(job.model.name, table)
        print(f"Folder: {job.folder}", flush=True)


def _print(name: str, table: "pd.DataFrame") -> None:
    from torchfpk.comparison.trials import overview

    paths, resolution = table.attrs["reference_samples"], table.attrs["coefficient_resolution"]
    against = f"{paths:,} Monte Carlo paths" if paths else "the exact density"
    print(f"{name}: errors at the worst snapshot against {against}; median (range)")
    rows = [
        [
            *(str(row[key]) for key in ("method", "samples", "l1")),
            *(str(row[key]).partition(" ")[0] for key in _MEDIANS.values()),
            str(row["warned"]),
        ]
        for row in overview(table.to_dict("records"))
    ]
    print_table(["method", "samples", "l1", *_MEDIANS, "warned"], rows)
    if math.isfinite(resolution):
        print(f"The reference tells a coefficient error from zero above about {resolution:.2g}.")
