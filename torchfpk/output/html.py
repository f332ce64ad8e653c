"""The pieces of a report: a page with no scripts and no outside files.

All text passes through `tag`, which escapes it.
"""

import json
from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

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
.good, .bad, .note { padding: .5rem 1rem; border-left: 4px solid }
.good { background: #edf7ee; border-color: #2e7d32 }
.bad { background: #fdeeed; border-color: #b3261e }
.note { background: #f0f4fa; border-color: #0072b2 }
strong { color: #b3261e }
"""


class Html(str):
    """Markup made here, as against text, which is escaped."""


def page(title: str, *body: Html) -> str:
    """A whole document."""
    head = tag(
        "head",
        Html('<meta charset="utf-8">'),
        Html(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
        tag("style", Html(_STYLE)),
    )
    return f'<!DOCTYPE html>\n<html lang="en">\n{head}\n{tag("body", *body)}\n</html>\n'


def tag(name: str, *content: Any, style: str = "") -> Html:
    """An element. The styles are "good", "bad" and "note"."""
    inner = "".join(part if isinstance(part, Html) else escape(text(part)) for part in content)
    opening = f'{name} class="{style}"' if style else name
    return Html(f"<{opening}>{inner}</{name}>")


def text(value: Any) -> str:
    """A JSON value as a model file would have it."""
    if isinstance(value, list):
        return f"[{', '.join(map(text, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value)


def rounded(value: float | None, digits: int = 3) -> str:
    return "n/a" if value is None else f"{value:.{digits}g}"


def section(title: str, *content: Html) -> Html:
    return tag("section", tag("h2", title), *content)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Html:
    lines = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("table", tag("tr", *(tag("th", cell) for cell in header)), *lines)


def image(description: str, png: bytes) -> Html:
    source = f"data:image/png;base64,{b64encode(png).decode()}"
    return Html(f'<img alt="{escape(description)}" src="{source}">')


def flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested mappings as rows of dotted names."""
    for key, value in values.items():
        if isinstance(value, dict):
            yield from flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, "not set" if value is None else value
