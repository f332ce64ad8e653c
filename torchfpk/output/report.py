"""report.html: first how far to trust a result, then what was solved, then the settings."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torchfpk.output.equations import equations
from torchfpk.output.html import Html, flat, image, page, rounded, section, table, tag
from torchfpk.output.kinds import title
from torchfpk.result.derivative import derivative_table
from torchfpk.result.fit import FittedValues
from torchfpk.result.layout import content
from torchfpk.result.marginal import Marginal
from torchfpk.result.passage import Probabilities
from torchfpk.result.quantities import Quantities
from torchfpk.result.run import Run, record

_ESTIMATES = {"l1": "estimated L1 error", "tail_depth": "tails verified to"}
_OF_A_DENSITY = (
    "A change of 1% in a parameter θ changes the density, in L1, by 1% of the L1 of dp/d ln θ. "
    "The sampling error leaves out the error of the density itself."
)
_OF_A_PASSAGE = (
    "At the last snapshot, with the most influential parameter θ first. A change of 1% in θ "
    "changes the probability by d ln P / d ln θ percent."
)


def report(run: Any, images: Mapping[str, bytes], faults: Sequence[str] = ()) -> str:
    """The page of any kind of result, with its PNG `images` by kind and the `faults` in those."""
    summary = run.summary
    figures = {kind: image(title(run, kind), png) for kind, png in images.items()}
    spectra = [figures.pop("noise")] if "noise" in figures else []
    bodies: dict[str, Callable[..., Any]] = {
        "density": _density,
        "passage": _passage,
        "paths": _paths,
        "fit": _fit,
    }
    notices = _notices(run, faults)
    subject, body = bodies[content(run.dataset)](run, notices, list(figures.values()), spectra)
    name = summary["model"]
    return page(f"{name}: {subject}", tag("h1", name), *body, *_records(summary))


def _density(
    result: Quantities, notices: list[Html], figures: list[Html], spectra: list[Html]
) -> tuple[str, list[Html]]:
    summary, model = result.summary, record(result.dataset, "model")
    states = ", ".join(result.names)
    subject = f"Density of {states}" if len(result.names) == 1 else f"Joint density of ({states})"
    method = summary["statistics"].get("method")
    return f"p({states})", [
        tag(
            "p",
            f"{subject}, by torchfpk {summary['torchfpk_version']}.",
            f" Method: {method}." if method else "",
        ),
        tag("p", " ".join([*_accuracy(summary), *_escapes(summary)]), style="note"),
        *notices,
        section("Equations", *equations(model, _grids(result)), *spectra),
        _checks(summary),
        section("Snapshots", _snapshots(summary)),
        *_derivatives(summary, _OF_A_DENSITY, lambda: derivative_table(result.dataset)),
        section("Figures", *figures),
    ]


def _passage(
    passage: Probabilities, notices: list[Html], figures: list[Html], spectra: list[Html]
) -> tuple[str, list[Html]]:
    summary, model = passage.summary, record(passage.dataset, "model")
    unless, method = summary["config"].get("unless"), summary["statistics"].get("method")
    means = (
        [section("Mean times", table(*passage.mean_time_table()))] if "mean_time" in summary else []
    )
    return f"first passage of {passage.of}", [
        tag(
            "p",
            f"The probability that {passage.of} has reached each level by each time, by torchfpk "
            f"{summary['torchfpk_version']}. A path that escapes to infinity has reached them all.",
            f" A level counts only if it is reached before {unless} has held." if unless else "",
            f" {method}" if method else "",
        ),
        *notices,
        section("Probabilities", *figures, table(*passage.table())),
        *means,
        *_derivatives(summary, _OF_A_PASSAGE, passage.ranking),
        section("Equations", *equations(model), *spectra),
        _checks(summary),
    ]


def _paths(
    paths: Run, notices: list[Html], figures: list[Html], spectra: list[Html]
) -> tuple[str, list[Html]]:
    summary, model = paths.summary, record(paths.dataset, "model")
    return "sample paths", [
        tag(
            "p",
            f"{summary['samples']:,} independent paths at {len(summary['times']):,} times, by "
            f"torchfpk {summary['torchfpk_version']}.",
        ),
        *notices,
        section("Paths", *figures),
        section("Equations", *equations(model), *spectra),
        _checks(summary),
    ]


def _fit(
    fit: FittedValues, notices: list[Html], figures: list[Html], spectra: list[Html]
) -> tuple[str, list[Html]]:
    summary, model = fit.summary, record(fit.dataset, "model")
    measures = (
        f"The log-likelihood is {fit.log_likelihood:.2f}, and AIC is {fit.aic:.2f}. Of two models "
        "of the same observations, that with the lower AIC is the better."
    )
    return "fit", [
        tag(
            "p",
            f"Fitted to {summary['observations']:,} observations of "
            f"{', '.join(summary['states'])}, by torchfpk {summary['torchfpk_version']}.",
        ),
        *notices,
        section("Parameters", table(*fit.table()), tag("p", measures, style="note")),
        section("Does the model fit?", *figures),
        section("Equations", *equations(model), *spectra),
        _checks(summary),
    ]


def _derivatives(summary: Mapping[str, Any], note: str, rows: Callable[[], Any]) -> list[Html]:
    if "sensitivities" not in summary:
        return []
    return [section("Derivatives", tag("p", note, style="note"), table(*rows()))]


def _notices(run: Run, faults: Sequence[str]) -> list[Html]:
    """Each warning in red, or else the good news in green."""
    warnings = [*run.warnings, *faults]
    if run.status != "complete":
        warnings.insert(0, f"This result is incomplete ({run.status}).")
    if not warnings:
        return [tag("p", "The run is complete, and every check passed.", style="good")]
    return [tag("p", warning, style="bad") for warning in warnings]


def _checks(summary: Mapping[str, Any]) -> Html:
    rows = []
    for check in summary["checks"]:
        outcome = "passed" if check["passed"] else tag("strong", "failed")
        rows.append((check["name"], outcome, rounded(check["value"]), rounded(check["limit"])))
    return section("Checks", table(("check", "outcome", "value", "limit"), rows))


def _records(summary: Mapping[str, Any]) -> list[Html]:
    """The closing sections: what was set, what was chosen, and the time taken."""
    settings = {key: value for key, value in summary["config"].items() if key != "model"}
    seconds = summary["seconds"]
    stages = [(name, f"{value:.2f}") for name, value in seconds.items() if name != "total"]
    if "total" in seconds:
        label = "total, without the reference" if "reference" in seconds else "total"
        stages.append((label, f"{seconds['total']:.2f}"))
    return [
        section("Settings", table(("setting", "value"), flat(settings))),
        section("Chosen by the program", table(("name", "value"), flat(summary["statistics"]))),
        section("Time taken", table(("stage", "seconds"), stages)),
    ]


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
