"""report.html of a density: first how far to trust it, then what was solved, then the figures."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchfpk.output import html
from torchfpk.output.equations import equations
from torchfpk.output.html import Html, rounded, section, table, tag
from torchfpk.output.kinds import title
from torchfpk.result.marginal import Marginal
from torchfpk.result.quantities import Quantities
from torchfpk.result.summary import record

_ESTIMATES = {"l1": "estimated L1 error", "tail_depth": "tails verified to"}


def report(result: Quantities, images: Mapping[str, bytes], faults: Sequence[str] = ()) -> str:
    """The page, with the PNG `images` by kind, and the `faults` met in making them."""
    summary, model = result.summary, record(result.dataset, "model")
    states = ", ".join(result.names)
    subject = f"Density of {states}" if len(result.names) == 1 else f"Joint density of ({states})"
    method = summary["statistics"].get("method")
    warnings = [*result.warnings, *faults]
    if result.status != "complete":
        warnings.insert(0, f"This result is incomplete ({result.status}).")
    figures = {kind: html.image(title(result, kind), png) for kind, png in images.items()}
    spectra = [figures.pop("noise")] if "noise" in figures else []
    return html.page(
        f"{model['name']}: p({states})",
        tag("h1", model["name"]),
        tag(
            "p",
            f"{subject}, by torchfpk {summary['torchfpk_version']}.",
            f" Method: {method}." if method else "",
        ),
        tag("p", " ".join([*_accuracy(summary), *_escapes(summary)]), style="note"),
        *html.notices(warnings, "The run is complete, and every check passed."),
        section("Equations", *equations(model, _grids(result)), *spectra),
        section("Checks", html.checks(summary["checks"])),
        section("Snapshots", _snapshots(summary)),
        section("Figures", *figures.values()),
        *html.records(summary["config"], summary["statistics"], summary["seconds"]),
    )


def _accuracy(summary: Mapping[str, Any]) -> list[str]:
    estimates, times = summary.get("estimated_errors", {}), summary["times"]
    known = [pair for pair in zip(estimates.get("l1", ()), times, strict=False) if None not in pair]
    if not known:
        return ["The error was not estimated: this run had no audit."]
    error, time = max(known)
    where = f"at t = {time:g}" + ", the worst snapshot" * (len(known) > 1)
    depth = max(
        (1 if each is None else each for each in estimates.get("tail_depth", ())), default=1
    )
    tails = (
        f"Exceedance probabilities are verified to a factor of 2 down to {depth:.2g}"
        if depth < 1
        else "The tails are not verified at every snapshot"
    )
    return [f"Estimated L1 error: {error:.2g} {where}.", f"{tails}; `tail=` goes further."]


def _escapes(summary: Mapping[str, Any]) -> list[str]:
    if not any(summary.get("escaped", ())):
        return []
    return [
        f"By t = {summary['times'][-1]:g}, {100 * summary['escaped'][-1]:.3g}% of the mass has "
        "escaped to infinity. It is not in the density, and counts as beyond every level."
    ]


def _grids(result: Quantities) -> list[tuple[str, str]]:
    rows = []
    for axis, name in enumerate(result.names):
        law = Marginal.of(result.dataset, axis)
        (low, high), kind = law.ends, ", periodic" * law.periodic
        rows.append((f"grid of {name}", f"{len(law.nodes)} points on [{low:g}, {high:g}]{kind}"))
    return rows


def _snapshots(summary: Mapping[str, Any]) -> Html:
    if not summary["times"]:
        return tag("p", "The run stopped before its first snapshot.")
    columns = {"t": summary["times"]}
    for key, values in summary.get("estimated_errors", {}).items():
        columns[_ESTIMATES.get(key, f"estimated {key}")] = [rounded(each, 2) for each in values]
    columns["mass"] = [rounded(mass, 7) for mass in summary["mass"]]
    small = {"escaped": summary["escaped"]} if any(summary.get("escaped", ())) else {}
    small |= {"negative mass": summary["negative_mass"], "outflow": summary["outflow"]}
    small |= {f"{measure} error": values for measure, values in summary.get("errors", {}).items()}
    columns |= {name: [rounded(value) for value in values] for name, values in small.items()}
    return table(list(columns), zip(*columns.values(), strict=True))
