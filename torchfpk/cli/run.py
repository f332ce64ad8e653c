"""The `torchfpk` command: solve one model, and write its folder."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

from torchfpk.cli.closing import finish
from torchfpk.cli.display import print_table, progress_bar
from torchfpk.cli.job import Job
from torchfpk.cli.launch import launch
from torchfpk.cli.signals import signals_deferred
from torchfpk.model.variation import named_parameters
from torchfpk.result.filenames import FILE_NAME, subfolders
from torchfpk.runtime.imports import lasting

if TYPE_CHECKING:
    from torchfpk.result.quantities import Quantities

_FRAMES = 60


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if the result can be used, 130 after Ctrl-C or SIGTERM, and 1 otherwise."""
    return launch(partial(solve_job, own_process=arguments is None), "config", arguments)


def solve_job(job: Job, own_process: bool = False) -> None:
    """Every rank solves, and rank 0 writes. An incomplete result is written before it fails."""
    pictures = {key: job.flag(key) for key in ("plots", "animation")}
    names = subfolders(job.config["model"]["observe"] or [])
    job.claim_result(FILE_NAME, names)
    folders = [job.folder / name for name in names]
    with lasting() if own_process and not job.swept else nullcontext():
        settings = job.settings
        named_parameters(job.model, settings.sensitivities)
        # These take seconds to import, so they wait until nothing is left to refuse.
        from torchfpk import pipeline
        from torchfpk.output.folder import further_pairs, remove_pair, write_numbers
        from torchfpk.pipeline.sequence import for_solving
        from torchfpk.result.layout import to_dataset
        from torchfpk.result.quantities import Quantities

    frames = _FRAMES if pictures["animation"] else 0
    with job.sharded():
        with progress_bar(shown=not job.swept) as progress:
            model = for_solving(job.model, settings)
            parameters = named_parameters(model, settings.sensitivities)
            solutions = pipeline.run(model.problem, settings, progress, frames, parameters)
        if not job.writes:
            return
        with signals_deferred():
            results = {
                folder: Quantities(to_dataset(solution, job.config["model"], job.config))
                for folder, solution in zip(folders, solutions, strict=False)
            }
            outdated = [folder for folder in further_pairs(job.folder) if folder not in results]
            for folder, result in results.items():
                write_numbers(result, folder, overwrite=job.flag("overwrite"))
            for folder in outdated:
                remove_pair(folder)
    finish(results, print_density, **pictures)


def print_density(result: "Quantities") -> None:
    """A line on the run, and a row per snapshot."""
    from torchfpk.result.derivative import derivative_table

    summary, shape = result.summary, result.dataset["pdf"].shape[1:]
    config, seconds, statistics = summary["config"], summary["seconds"], summary["statistics"]
    origin = _origin(statistics)
    print(
        f"{summary['model']}: p({', '.join(summary['states'])}) on "
        f"{' x '.join(map(str, shape))} points"
        + ("" if origin else f" from {int(config['samples']):,} paths")
        + f", {summary['status']} after {seconds['total']:.2f} s"
        + (f" (reference: {seconds['reference']:.2f} s more)" if "errors" in summary else "")
    )
    if origin:
        print(origin)
    for check in summary["checks"]:
        if check["name"] == "stationary" and check["passed"]:  # else it is among the warnings
            print(check["message"])
    estimated, errors = summary.get("estimated_errors", {}), summary.get("errors", {})
    escaped = summary.get("escaped", [])
    table = {
        "time": ("g", summary["times"]),
        "mass": (".6f", summary["mass"]),
        "negative mass": (".1e", summary["negative_mass"]),
        "outflow": (".1e", summary["outflow"]),
        "escaped": (".1e", escaped if any(escaped) else None),
        "estimated l1": (".2g", estimated.get("l1")),
        "tail depth": (".0e", estimated.get("tail_depth")),
        **{f"{key} error": (".2g", errors.get(key)) for key in ("l1", "tail", "max")},
    }
    columns = {
        title: ["" if value is None else format(value, spec) for value in values]
        for title, (spec, values) in table.items()
        if values is not None
    }
    print_table(list(columns), zip_longest(*columns.values(), fillvalue=""))
    if "sensitivities" in summary:
        print("Derivatives of the density")
        print_table(*derivative_table(result.dataset))


def _origin(statistics: Mapping[str, Any]) -> str:
    """How the density was made, if not by the equation from `samples` paths alone."""
    method, paths = statistics.get("method"), statistics.get("density_paths")
    parts = [f"Method: {str(method).rstrip('.')}."] if method else []
    if paths:
        parts.append(f"The density draws on {int(paths):,} plain paths.")
    return " ".join(parts)
