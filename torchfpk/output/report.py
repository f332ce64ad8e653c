"""report.html: one page with no scripts and no outside files. All text passes through `_tag`."""

import json
from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

from torchfpk.output.kinds import KINDS
from torchfpk.result.quantities import Quantities

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: white;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 }
h2 { margin-top: 2rem; border-bottom: 1px solid #d5dae1; font-size: 1.2rem }
section { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .75rem 0 }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.5rem .2rem 0;
         border-bottom: 1px solid #eceff3; overflow-wrap: break-word }
pre { background: #f5f7fa; padding: .75rem 1rem; white-space: pre-wrap }
img { display: block; max-width: 100%; max-height: 60rem; margin: 1.5rem auto }
.good, .bad { padding: .5rem 1rem; border-left: 4px solid }
.good { background: #edf7ee; border-color: #2e7d32 }
.bad { background: #fdeeed; border-color: #b3261e }
strong { color: #b3261e }
"""


class _Html(str):
    """Markup made here, as against text, which is escaped."""


def report(result: Quantities, images: Mapping[str, bytes], faults: Sequence[str] = ()) -> str:
    """The page, with the PNG `images` by kind, and the `faults` met in making them."""
    summary, model = result.summary, json.loads(result.dataset.attrs["model"])
    settings = {key: value for key, value in summary["config"].items() if key != "model"}
    pair = ", ".join(result.names)
    head = _tag(
        "head",
        _Html('<meta charset="utf-8">'),
        _Html(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        _Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        _tag("title", f"{model['name']}: p({pair})"),
        _tag("style", _Html(_STYLE)),
    )
    body = _tag(
        "body",
        _tag("h1", model["name"]),
        _tag("p", f"Joint density of ({pair}), by torchfpk {summary['torchfpk_version']}."),
        *_verdict(result, faults),
        _section("Equations", *_equations(model, result)),
        _section("Checks", _checks(summary["checks"])),
        _section("Snapshots", *_snapshots(summary)),
        _section("Figures", *(_image(kind, png) for kind, png in images.items())),
        _section("Settings", _table(("setting", "value"), _flat(settings))),
        _section("Chosen by the program", _table(("name", "value"), _flat(summary["statistics"]))),
        _section("Time taken", _table(("stage", "seconds"), _seconds(summary["seconds"]))),
    )
    return f'<!DOCTYPE html>\n<html lang="en">\n{head}\n{body}\n</html>\n'


def _tag(name: str, *content: Any, style: str = "") -> _Html:
    inner = "".join(part if isinstance(part, _Html) else escape(_text(part)) for part in content)
    opening = f'{name} class="{style}"' if style else name
    return _Html(f"<{opening}>{inner}</{name}>")


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value)


def _rounded(value: float | None, digits: int = 3) -> str:
    return "n/a" if value is None else f"{value:.{digits}g}"


def _section(title: str, *content: _Html) -> _Html:
    return _tag("section", _tag("h2", title), *content)


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> _Html:
    lines = (_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows)
    return _tag("table", _tag("tr", *(_tag("th", cell) for cell in header)), *lines)


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, "not set" if value is None else value


def _verdict(result: Quantities, faults: Sequence[str]) -> list[_Html]:
    messages = [*result.warnings, *faults]
    if result.status != "complete":
        messages.insert(0, f"This result is incomplete ({result.status}).")
    if not messages:
        return [_tag("p", "The run is complete, and every check passed.", style="good")]
    return [_tag("p", message, style="bad") for message in messages]


def _equations(model: Mapping[str, Any], result: Quantities) -> list[_Html]:
    drift, sigma = model["drift"], model["sigma"]
    lines = []
    for i, state in enumerate(model["state"]):
        terms = [f"({_text(drift[i])}) dt" if isinstance(drift, list) else f"drift[{i}] dt"]
        if isinstance(sigma, list):
            noises = enumerate(sigma[i], start=1)
            terms += [f"({_text(entry)}) dB{k}" for k, entry in noises if _text(entry) != "0"]
        else:
            terms.append(f"sigma[{i}] · dB")
        lines.append(f"d{state} = {' + '.join(terms)}")

    rows: list[tuple[str, Any]] = [
        (name, model[name]) for name in ("drift", "sigma") if isinstance(model[name], str)
    ]
    rows += model["params"].items()
    rows += [(f"Hurst index of B{k}", index) for k, index in enumerate(model["hurst"], start=1)]
    rows += _flat(model["initial"], "initial ")
    for name, dim in zip(result.names, result.dataset["pdf"].dims[1:], strict=True):
        nodes = result.dataset[dim].values
        rows.append((f"grid of {name}", f"{len(nodes)} points on [{nodes[0]:g}, {nodes[-1]:g}]"))
    return [
        _tag("pre", "\n".join(lines)),
        _tag("p", "Each B is an independent fractional Brownian motion."),
        _table(("name", "value"), rows),
    ]


def _checks(checks: Sequence[Mapping[str, Any]]) -> _Html:
    rows = [
        (
            check["name"],
            "passed" if check["passed"] else _tag("strong", "failed"),
            _rounded(check["value"]),
            _rounded(check["limit"]),
        )
        for check in checks
    ]
    return _table(("check", "outcome", "value", "limit"), rows)


def _snapshots(summary: Mapping[str, Any]) -> list[_Html]:
    if not summary["times"]:
        return [_tag("p", "The run stopped before its first snapshot.")]
    columns = {"t": summary["times"], "mass": [_rounded(mass, 7) for mass in summary["mass"]]}
    small = {"negative mass": summary["negative_mass"], "outflow": summary["outflow"]}
    small |= {f"{measure} error": values for measure, values in summary.get("errors", {}).items()}
    columns |= {name: [_rounded(value) for value in values] for name, values in small.items()}
    return [_table(list(columns), zip(*columns.values(), strict=True))]


def _seconds(seconds: Mapping[str, float]) -> list[tuple[str, str]]:
    stages = [(name, f"{value:.2f}") for name, value in seconds.items() if name != "total"]
    return [*stages, ("total, without the reference", f"{seconds['total']:.2f}")]


def _image(kind: str, png: bytes) -> _Html:
    return _Html(f'<img alt="{KINDS[kind]}" src="data:image/png;base64,{b64encode(png).decode()}">')
