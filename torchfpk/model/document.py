"""A model file to plain Python values, however an editor saved it.

The values are built from the YAML parser's events, so a file can construct no object and expand no
variable. Scalars follow YAML 1.2 without booleans: `1e-3` is a number, and `on` is a name.
"""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from torchfpk import limits
from torchfpk.errors import InputError
from torchfpk.expressions.parser import NUMBER
from torchfpk.model.files import read_bytes, wide_encoding

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u00a0\u2009\u202f", " ") | dict.fromkeys("\ufeff\u200b\x1a") | {"\u2212": "-"}
)
# Western text has its accented letters in ones and twos, and few other signs.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|[^\0-\x7f\xc0-\u017e\xa0°²³µ·\u2013\u2014\u2019]")
_WHOLE = re.compile(r"[+-]?[0-9]{1,18}")
_REAL = re.compile(rf"[+-]?{NUMBER.pattern}")
_NOT_FINITE = re.compile(r"[+-]?\.(inf|nan)", re.IGNORECASE)


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or the Western Windows code page."""
    data = read_bytes(path, limits.FILE_BYTES, "YAML")
    text = unicodedata.normalize("NFC", _decode(data)).translate(_TYPOGRAPHY)
    return re.sub(r"\r*\n|\r", "\n", text)


def parse_document(text: str) -> Any:
    """The one YAML document in `text`."""
    lines = text.split("\n")
    for index, line in enumerate(lines):
        if re.match(r" *\t\s*[^\s#]", line):
            raise InputError(f"line {index + 1} is indented with a tab. Indent with spaces.")
        if line.startswith("```"):
            raise InputError(f"line {index + 1} is a Markdown fence. Remove the ``` lines.")
    try:
        return _Builder(yaml.parse(text.replace("\t", " "), yaml.SafeLoader)).document()
    except yaml.MarkedYAMLError as error:
        marks = [mark for mark in (error.context_mark, error.problem_mark) if mark]
        place = " to ".join(dict.fromkeys(str(mark.line + 1) for mark in marks))
        raise InputError(
            f"line {place} is not valid YAML ({error.problem}). Check the brackets and the "
            "indentation, and put expressions in straight quotes."
        ) from None
    except yaml.YAMLError:
        raise InputError("it holds control characters. Save it as plain text.") from None


def _decode(data: bytes) -> str:
    wide = wide_encoding(data, 2)  # YAML without a mark begins with an ASCII character
    try:
        return data.decode(wide or "utf-8")
    except UnicodeDecodeError:
        if wide:
            raise InputError(f"it is not valid {wide} text. Save it as UTF-8.") from None
    # Code pages agree on ASCII, so the guess can change a comment or a name but never a number.
    text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    for index, line in enumerate(text.splitlines()):
        if _NOT_WESTERN.search(re.sub(r"(^|\s)#.*", "", line)):
            raise InputError(
                f"line {index + 1} is in neither UTF-8 nor the Western Windows code page. "
                "Save the file as UTF-8."
            )
    return text


class _Builder:
    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.anchors: dict[str, tuple[Any, int]] = {}  # the value, and how many it holds
        self.count = 0

    def document(self) -> Any:
        starts = (event for event in self.events if isinstance(event, yaml.DocumentStartEvent))
        documents = [self.value(next(self.events), 0) for _ in starts]
        filled = [document for document in documents if document is not None]
        if not filled:
            raise InputError("it is empty.")
        if len(filled) > 1:
            raise InputError("it holds several documents, divided by ---. Keep one to a file.")
        return filled[0]

    def value(self, event: Any, depth: int) -> Any:
        line = event.start_mark.line + 1
        if depth > limits.FILE_DEPTH:
            raise InputError(f"line {line} is nested more than {limits.FILE_DEPTH} deep.")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise InputError(f"line {line} uses *{event.anchor} before it is defined.")
            value, size = self.anchors[str(event.anchor)]
            self.grow(size)
            return value
        if event.tag is not None:
            raise InputError(f"line {line} has the tag {event.tag}. A model takes none: remove it.")
        before = self.count
        self.grow(1)
        value = _scalar(event) if isinstance(event, yaml.ScalarEvent) else self.nest(event, depth)
        if event.anchor is not None:
            self.anchors[event.anchor] = (value, self.count - before)
        return value

    def grow(self, size: int) -> None:
        self.count += size
        if self.count > limits.FILE_VALUES:
            raise InputError(
                f"with its aliases expanded it holds more than {limits.FILE_VALUES:,} values."
            )

    def nest(self, start: Any, depth: int) -> list[Any] | dict[Any, Any]:
        events, children = [], []
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            events.append(event)
            children.append(self.value(event, depth + 1))
        keyed = isinstance(start, yaml.MappingStartEvent)
        if start.flow_style:
            _refuse_decimal_commas(events, keyed)
        if not keyed:
            return children
        result = {}
        for event, key, value in zip(events[::2], children[::2], children[1::2], strict=True):
            line = event.start_mark.line + 1
            if isinstance(key, list | dict):
                raise InputError(f"line {line} has a key that is not a name.")
            if key in result:
                raise InputError(f"line {line} repeats the key '{key}'. Keep one of the two.")
            if start.flow_style and value is None and ":" in str(key):
                raise InputError(f"line {line} has '{key}'. Put a space after the colon.")
            result[key] = value
        return result


def _scalar(event: yaml.ScalarEvent) -> Any:
    text = event.value
    if event.style is not None:
        return text
    if text in ("", "~", "null", "Null", "NULL"):
        return None
    if _WHOLE.fullmatch(text):
        return int(text)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return float(text) if _REAL.fullmatch(text) else text


def _refuse_decimal_commas(events: list[Any], keyed: bool) -> None:
    """YAML reads [0,5] as two numbers. `[1,2,3]` is a list, but `[0,5, 1]` is ambiguous."""
    neighbours: list[tuple[Any, Any, bool]] = [
        (left, right, right.start_mark.index - left.end_mark.index == 1)
        for left, right in pairwise(events)
        if all(isinstance(event, yaml.ScalarEvent) for event in (left, right))
    ]
    spaced = not all(tight for _, _, tight in neighbours)
    for left, right, tight in neighbours:
        whole = re.search(r"(?<![\w.])[0-9]+$", left.value)
        split = tight and whole and right.value[:1].isdigit() and "." not in right.value
        unquoted = left.style is None and right.style is None
        if split and unquoted and (keyed or spaced or re.match("0[0-9]", right.value)):
            raise InputError(
                f"line {left.start_mark.line + 1} has {left.value},{right.value}, which looks like "
                f"a decimal comma. Write {left.value}.{right.value} for one number, or put a "
                "space after the comma for two."
            )
