"""What `torchfpk` prints about a result."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

from torchfpk.cli.display import print_table


def print_closing(summary: Mapping[str, Any], shape: Sequence[int], faults: Sequence[str]) -> None:
    """A line on the run, a row per snapshot, and the warnings. `shape` is that of the grid."""
    config, seconds, statistics = summary["config"], summary["seconds"], summary["statistics"]
    origin = _origin(statistics)
    print(
        f"{config['model']['name']}: p({', '.join(summary['states'])}) on "
        f"{' x '.join(map(str, shape))} points"
        + ("" if origin else f" from {int(config['samples']):,} paths")
        + f", {summary['status']} after {seconds['total']:.2f} s"
        + (f" (reference: {seconds['reference']:.2f} s more)" if "errors" in summary else "")
    )
    if origin:
        print(origin)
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
    for warning in (*summary["warnings"], *faults):
        if warning != summary["failure"]:
            print(f"Warning: {warning}")


def _origin(statistics: Mapping[str, Any]) -> str:
    """How the density was made, if not by the equation from `samples` paths alone."""
    method, paths = statistics.get("method"), statistics.get("density_paths")
    parts = [f"Method: {str(method).rstrip('.')}."] if method else []
    if paths:
        parts.append(f"The density draws on {int(paths):,} plain paths.")
    return " ".join(parts)
