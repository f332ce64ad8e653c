"""Tables as CSV files that a spreadsheet opens correctly."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from torchfpk.result.atomic import atomic

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@]")


def write_csv(
    rows: Sequence[Mapping[str, object]],
    path: Path,
    columns: Sequence[str] | None = None,
    *,
    overwrite: bool = True,
) -> None:
    """UTF-8 with a byte-order mark, without which Excel assumes the machine's code page.

    By default the columns are the rows' keys, in the order in which they first appear.
    """
    columns = columns or list(dict.fromkeys(key for row in rows for key in row))
    with (
        atomic(path, overwrite=overwrite) as temporary,
        temporary.open("w", newline="", encoding="utf-8-sig", errors="backslashreplace") as stream,
    ):
        lines = [columns, *([row.get(key) for key in columns] for row in rows)]
        csv.writer(stream).writerows([_cell(value) for value in line] for line in lines)


def _cell(value: object) -> object:
    """Text that a spreadsheet would evaluate gets a leading apostrophe, which marks it as text."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value
