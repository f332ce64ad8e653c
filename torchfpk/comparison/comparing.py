"""Comparing methods from Python. The command goes through the same `tabulate`."""

import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchfpk.api.arguments import as_model
from torchfpk.api.solving import Choice
from torchfpk.api.wording import in_callers_words
from torchfpk.comparison import trials as comparison
from torchfpk.comparison.case import Case
from torchfpk.comparison.table import DETAIL, METHODS, OVERVIEW, read_seeds
from torchfpk.errors import AccuracyWarning, InputError
from torchfpk.estimators.fault import faults_as_input_errors
from torchfpk.model import Model
from torchfpk.result.atomic import refuse_existing, refuse_unwritable, write_file
from torchfpk.result.spreadsheet import write_csv
from torchfpk.runtime.progress import Progress, silent
from torchfpk.settings import Settings

COLUMNS = ("method", "samples", "seed", "l1", "tail", "coefficient_error", "seconds")
_COARSE = 0.05  # a resolution that is as large as the coefficient errors of a good smoother


@faults_as_input_errors()
@in_callers_words
def compare(
    model: Model | str,
    methods: Mapping[str, Any] | Sequence[str] = ("dlm", "neural"),
    samples: int | Sequence[int] = 2000,
    seeds: int | Sequence[int] = 3,
    reference: Choice = "none",
    *,
    seed: int = 0,
    solver: Choice = "regularized",
    points: int | Sequence[int] | None = None,
    device: str = "auto",
    dtype: str = "float32",
    backend: str = "auto",
    path_dt: float | None = None,
    balanced: bool = True,
    shorten: bool = True,
    cache: str | PathLike[str] | None = None,
    folder: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> pd.DataFrame:
    """The errors of several methods on the same paths, for the model's first observed pair.

    There is a row per run, with the columns `method`, `samples`, `seed`, `l1`, `tail`,
    `coefficient_error` and `seconds`. Each error is that of the worst snapshot, and is infinite if
    the solver diverged. `attrs["coefficient_resolution"]` is the least coefficient error that the
    reference can tell from zero, and `attrs["warned"]` counts each method's runs that failed a
    check. The keywords that are not listed here are those of `solve`.

    Args:
        model: A `Model`, or the name of a bundled one.
        methods: From a label to any `estimator` of `solve`, or to "blend", "spline" or "kde".
            A list of such names labels itself.
        samples: One number of paths, or several.
        seeds: How many, counted from `seed`; or a list of them.
        reference: As for `solve`. With "none" it is exact for a linear model, and Monte Carlo for
            any other. Its `samples` are also those of the coefficients' reference.
        cache: A folder in which the references are kept for another call.
        folder: A folder for the tables and the figures of the command.
        overwrite: Replace the tables that `folder` already holds.

    Raises:
        InputError: If an argument cannot be used, or a smoother of your own fails.
    """
    model = as_model(model) if points is None else as_model(model).replace(points=points)
    paths = {"dt": path_dt, "balanced": balanced, "shorten": shorten}
    machine = {"device": device, "dtype": dtype, "backend": backend}
    settings = Settings.from_dict(
        {"solver": solver, "reference": reference, "seed": seed, "paths": paths, **machine}
    )
    kept, written = (None if each is None else Path(each).expanduser() for each in (cache, folder))
    if written:
        refuse_unwritable(written, "Choose another folder.")
        for name in () if overwrite else (DETAIL, OVERVIEW, METHODS):
            refuse_existing(written / name)
    table = tabulate(model, settings, methods, samples, seeds, kept, written, progress=progress)
    if (lost := np.isinf(table["l1"])).any():
        names = ", ".join(dict.fromkeys(table["method"][lost]))
        message = (
            f"The solver diverged in {lost.sum()} of {len(table)} runs ({names}), whose errors "
            "are infinite. Call solve with that estimator to read the cause."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    if warned := {method: count for method, count in table.attrs["warned"].items() if count}:
        each = len(table) // len(table.attrs["warned"])
        names = ", ".join(f"{method} ({count} of {each})" for method, count in warned.items())
        message = (
            f"Some runs failed their checks: {names}. Call solve with that estimator, number of "
            "paths and seed to read the warnings."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    if (resolution := table.attrs["coefficient_resolution"]) > _COARSE:
        message = (
            f"The reference cannot tell a coefficient error below {resolution:.2g} from zero. Give "
            "it more samples. If a few enormous tangents are the cause, end the run sooner."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return table[list(COLUMNS)]


def tabulate(
    model: Model,
    settings: Settings,
    methods: object,
    samples: Any,
    seeds: object,
    cache: Path | None = None,
    folder: Path | None = None,
    plots: bool = True,
    progress: Progress = silent,
) -> pd.DataFrame:
    """The table of `compare`, with the moments' errors and the number of warnings as well.

    The files in `folder` are rewritten after each run, so that Ctrl-C loses only that run.
    """
    chosen = comparison.read_methods(methods, settings)
    record = json.dumps(comparison.described(chosen, settings), indent=2)
    listed = (
        samples if isinstance(samples, Iterable) and not isinstance(samples, str) else [samples]
    )
    if not (counts := sorted({replace(settings, samples=count).samples for count in listed})):
        raise InputError("samples is empty. Give it at least one value.")
    seeds = [replace(settings, seed=each).seed for each in read_seeds(seeds, settings.seed)]

    def reference_progress(stage: str, done: float) -> None:
        if stage == "reference":
            progress(stage, done)

    def finished(trials: comparison.Trials, done: float) -> None:
        runs = comparison.runs(case, trials)  # on every rank, since they share the reference
        if folder:
            write_csv(comparison.detail(case, trials), folder / DETAIL)
            write_csv(comparison.overview(runs), folder / OVERVIEW)
            write_file(folder / METHODS, f"{record}\n".encode())
        progress("runs", done)

    case = Case(model, settings, cache, reference_progress)
    trials = comparison.compare(case, chosen, counts, seeds, finished)
    table = pd.DataFrame(comparison.runs(case, trials))
    measured = bool(np.isfinite(table["coefficient_error"]).any())
    warned = table["method"][table["warnings"] > 0].tolist()
    table.attrs = {
        "reference_samples": case.reference.samples,
        "coefficient_resolution": case.coefficient_resolution if measured else np.nan,
        "warned": {label: warned.count(label) for label in chosen},
    }
    if folder and plots:
        from torchfpk.comparison import side_by_side  # matplotlib is slow to import

        side_by_side.draw(case, trials, counts[0], seeds[0], folder)
    return table
