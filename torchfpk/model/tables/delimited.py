"""Two columns of numbers out of a text file, however a spreadsheet or a logger saved it.

The delimiter, the decimal mark and the first row of data are found from the numbers themselves.
Whatever could be read in two ways is refused.
"""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from torchfpk.errors import InputError, suggestion
from torchfpk.model.files import read_bytes, wide_encoding

T = TypeVar("T")

LARGEST_FILE = 100_000_000  # bytes
MOST_ROWS = 1_000_000

_DELIMITERS = ("\t", ";", "|", " ", ",")  # in the order that settles a tie
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u201c\u201d", '"')
    | {"\u2019": "'"}
    | {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}  # full width
)
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}") for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+(?:[{mark}]\d+)?")
    for mark, other in (".,", ",.")
}
_NUMBER = re.compile(
    rf"[+-]?\d*[.,]?\d+\.?{_EXPONENT}|{_GROUPED['.'].pattern}|{_GROUPED[','].pattern}"
)
_MISSING = re.compile(r"(?i)|[+-]?(nan|inf|infinity)|n/?a|null|none|mm|[-?*.]+|#.*")
# A spreadsheet's errors, such as #N/A and ####, are cells and not comments.
_COMMENT = re.compile(r"(?:^\s*(?:%|//|!)|(?:^|\s)#(?!N/[AV]|NV\b|[A-Z/0]+[!?]|#+\s*[,;\t]\s*\d))")
_ABSCISSA = re.compile(r"(?i)(time|freq|frequency)\s*($|[(\[/_])")
_FOOTER = re.compile(r"(?i)(total|sum|mean|average|min|max|count|page)\w*\W*$")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_columns(
    path: Path, columns: Sequence[int | str] | None, decimal: str | None, gaps: bool = False
) -> tuple[np.ndarray, list[int]]:
    """The numbers (rows, 2), and the line of each row. Columns are named, or counted from 1.

    With `gaps`, a cell of the second column that is empty or marked as missing is NaN.
    """
    lines, comments = _lines(_decode(read_bytes(path, LARGEST_FILE, "text")))
    delimiter = _delimiter(lines)
    rows = [_Row(line, _split(text, delimiter)) for line, text in lines]
    rows = [row for row in rows if any(row.cells)]
    if len(rows) > MOST_ROWS + 100:
        raise InputError(f"it has {len(rows):,} rows, and the limit is {MOST_ROWS:,}. Thin it.")
    shapes = Counter(_shape(row.cells) for row in _subsample(rows))
    shape = max(shapes, key=lambda shape: (sum(shape) >= 2, shapes[shape], len(shape)))
    if sum(shape) < 2:
        raise InputError("hardly any line holds two numbers. Keep the two columns alone.")
    first, last = _extent([row.cells for row in rows], shape)
    above = [text for line, text in sorted(lines[: first + 50] + comments) if line < rows[first][0]]
    headers = [_header(text, delimiter, len(shape)) for text in above[::-1]]
    headers = [header for header in headers if len(header) == len(shape) and any(header)]
    repeated = [row.cells for row in rows[:first]]
    rows = [row for row in rows[first:last] if row.cells not in repeated]
    chosen = _choose(columns, headers, rows, shape, delimiter)
    for row in rows:
        if any(row.cells[len(shape) :]) or (delimiter == " " and len(row.cells) < len(shape)):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, and the others have {len(shape)}. "
                "Mend it, or begin it with # if it is not data. Numbers with a decimal comma "
                "need semicolons between them."
            )
    cells = [row.cells[k] if k < len(row.cells) else "" for row in rows for k in chosen]
    places = [row.line for row in rows]
    absent = [k for k in range(1, len(cells), 2) if _is_gap(cells[k])] if gaps else []
    for k in absent:
        cells[k] = "0"
    numbers = _numbers(cells, places, delimiter, decimal).reshape(-1, 2)
    numbers.flat[absent] = np.nan
    # pandas heads columns that have no names with 0 and 1. A row of data continues its neighbours.
    steps = np.abs(np.diff(numbers[:3, 1]))
    apart = len(steps) == 2 and steps[0] > 0.2 + 3 * steps[1]
    if not first and cells[:2] == ["0", "1"] and apart and not cells[3].isdigit():
        raise InputError(
            f"line {places[0]} is 0 and 1, which may be the names of the columns. Remove it if "
            "so, and write 0.0 and 1.0 if not."
        )
    return numbers, places


def _is_gap(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell)) and "inf" not in cell.lower()


def _decode(data: bytes) -> str:
    """Code pages agree on ASCII, so a wrong guess can change a title but never a number."""
    wide = wide_encoding(data, 4000)
    if not wide:
        data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\0")
    try:
        text = data.decode(wide or "utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if re.search(r"[\0-\x08]", text):
        raise InputError("it is not text. Save a workbook, an archive or an array as CSV.")
    return text if text.isascii() and "\x1a" not in text else _plain(text)


def _plain(text: str) -> str:
    return unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)


def _lines(text: str) -> tuple[list[tuple[int, str]], list[tuple[int, str]]]:
    """The numbered lines that hold something, and those that are comments."""
    lines, comments = [], []
    for number, line in enumerate(re.split(r"\r*\n|[\r\x85\u2028]", text), start=1):
        comment = _COMMENT.search(line)
        kept = line[: comment.start()] if comment else line
        if kept.strip():
            lines.append((number, kept))
        elif comment:
            comments.append((number, line[comment.end() :]))
    if not lines:
        raise InputError("it is empty.")
    return lines, comments


def _subsample(items: list[T]) -> list[T]:
    return items[:: 1 + len(items) // 500]


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        cells = line.split(None if delimiter == " " else delimiter)
    else:
        spaced = " ".join(line.split()) if delimiter == " " else line
        try:
            cells = next(csv.reader([spaced], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return [cell.strip(" \t\f'") for cell in cells]


def _shape(cells: list[str]) -> tuple[bool, ...]:
    """Which cells are numbers, up to the last that is filled."""
    filled = max((index + 1 for index, cell in enumerate(cells) if cell), default=0)
    return tuple(_NUMBER.fullmatch(cell) is not None for cell in cells[:filled])


def _fits(cells: list[str], shape: tuple[bool, ...]) -> bool:
    return len(cells) >= len(shape) and all(
        _NUMBER.fullmatch(cell) for cell, numeric in zip(cells, shape, strict=False) if numeric
    )


def _extent(rows: list[list[str]], shape: tuple[bool, ...]) -> tuple[int, int]:
    """The rows of data, with any damaged ones at their ends, so that those are not lost unseen."""
    first = next(index for index, cells in enumerate(rows) if _fits(cells, shape))
    last = next(index for index in range(len(rows), 0, -1) if _fits(rows[index - 1], shape))

    def damaged(cells: list[str], after_header: bool) -> bool:
        numbers = sum(_shape(cells))
        if not numbers or _FOOTER.match(cells[0]):
            return all(cell.lower() == "nan" for cell in cells)
        used = [cell for cell, numeric in zip(cells, shape, strict=False) if numeric]
        return bool(
            all(_MISSING.fullmatch(cell) or re.search(r"\d", cell) for cell in used)
            or re.fullmatch(r"[+-]?\d*[.,]\d+|0", used[0])
            or (after_header and len(_shape(cells)) == len(shape))
            or numbers == len(_shape(cells)) - 1 == sum(shape)
        )

    # pandas heads a Series that has no name with an empty cell and a 0.
    while first and (first, rows[0]) != (1, ["", "0"]):
        headed = first > 1 and _shape(rows[first - 2]) == (False,) * len(shape)
        if not damaged(rows[first - 1], headed):
            break
        first -= 1
    while last < len(rows) and damaged(rows[last], True):
        last += 1
    return first, last


def _delimiter(lines: list[tuple[int, str]]) -> str:
    """The one that gives the most rows of numbers, and then the fewest other cells."""

    def merit(delimiter: str) -> tuple[int, int]:
        shapes = [_shape(_split(line, delimiter)) for _, line in _subsample(lines)]
        tables = [shape for shape in shapes if sum(shape) >= 2]
        return len(tables), -sum(shape.count(False) for shape in tables)

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    most = max(rows for rows, _ in merits.values())
    if not most:
        raise InputError(
            f"no line holds two numbers; line {lines[-1][0]} is {lines[-1][1][:60]!r}. It needs "
            "two columns of plain numbers, with no units or dates in them."
        )
    # Cutting "0,5;1,5" at its commas gives two numbers too, but leaves "5;1" between them.
    close = [delimiter for delimiter, (rows, _) in merits.items() if rows >= most / 2]
    return max(close, key=lambda mark: (round(merits[mark][1] / merits[mark][0]), merits[mark][0]))


def _header(line: str, delimiter: str, width: int) -> list[str]:
    cells = _split(line, delimiter)
    if delimiter == " " and len(cells) != width:
        cells = re.split(r"\t|\s{2,}", line.strip())
        if len(cells) != width:
            cells = re.split(r"\s+(?![(\[])", line.strip())
    return cells if any(cells[width:]) else cells[:width]


def _choose(
    columns: Sequence[int | str] | None,
    headers: list[list[str]],
    rows: list[_Row],
    shape: tuple[bool, ...],
    delimiter: str,
) -> list[int]:
    """The indices of the two columns. `headers` are the lines that may be one, nearest first."""
    if columns is not None:
        return [_find(column, headers, len(shape)) for column in columns]
    header = headers[0] if headers else [""] * len(shape)
    found = [k for k, numeric in enumerate(shape) if numeric]
    if len(found) == 3 and headers and not header[found[0]]:
        labels = [row.cells[found[0]] for row in rows]
        found = found[all(map(str.isdigit, labels)) :]  # the row labels of pandas or R
    if len(found) > 2:
        names = f" ({', '.join(header)})" if headers else ""
        split = delimiter == "," and not any("." in cell for cell in rows[-1].cells)
        raise InputError(
            f"line {rows[0].line} has {len(found)} columns of numbers{names}. Choose two by name "
            "or by number, as in columns: [1, 3]."
            + " If the commas are decimal commas, put semicolons between the columns."
            * split
        )
    first, second = (_ABSCISSA.match(header[k]) for k in found)  # a header may swap the two
    return found[::-1] if second and not first else found


def _find(column: int | str, headers: list[list[str]], width: int) -> int:
    if isinstance(column, int):
        if not 1 <= column <= width:
            raise InputError(f"it has no column {column}. They are counted from 1 to {width}.")
        return column - 1
    if not headers:
        raise InputError(f"it has no header to name a column '{column}'. Give numbers, from 1.")
    wanted = _plain(column).strip()
    for simplify in (str, str.casefold, lambda name: re.sub(r"\s*[(\[].*", "", name).casefold()):
        for header in headers:
            found = [k for k, name in enumerate(header) if simplify(name) == simplify(wanted)]
            if len(found) > 1:
                raise InputError(f"several columns are called '{column}'. Give numbers, from 1.")
            if found:
                return found[0]
    raise InputError(f"it has no column '{column}'. {suggestion(wanted, headers[0])}")


def _numbers(cells: list[str], lines: list[int], delimiter: str, decimal: str | None) -> np.ndarray:
    """The cells, two to a line, under the one decimal mark that suits them all."""

    def refuse(index: int, cause: str) -> InputError:
        shown = repr(cells[index][:40]) if cells[index] else "an empty cell"
        return InputError(f"line {lines[index // 2]} has {shown}, {cause}")

    def unusual(mark: str) -> list[int]:
        return [index for index, cell in enumerate(cells) if not _PLAIN[mark].fullmatch(cell)]

    odd = {mark: unusual(mark) for mark in decimal or ".,"}
    wrong = {m: [i for i in odd[m] if not _GROUPED[m].fullmatch(cells[i])] for m in odd}
    mark = min(odd, key=lambda mark: (len(wrong[mark]), len(odd[mark])))
    other = ",."[mark == ","]
    for index in wrong[mark][:1]:
        if _NUMBER.fullmatch(cells[index]):
            raise refuse(index, f"but the decimal mark is '{mark}' here. Use one mark throughout.")
        raise refuse(
            index,
            "where a finite number should be. Fill it in, or begin the line with # to skip it.",
        )
    if not decimal:
        # 1,250 is a thousand and more only beside a number such as 1,250.5.
        doubtful = [index for index in odd[mark] if other in cells[index]]
        if any(mark in cells[index] or cells[index].count(other) > 1 for index in doubtful):
            doubtful = []
        if not wrong[other] and (mark == "," or delimiter == ";"):
            doubtful += [index for index in odd[other] if mark in cells[index]]
        for index in doubtful[:1]:
            raise refuse(
                index,
                'whose mark may be a decimal mark or divide thousands. Add decimal: "." or '
                'decimal: "," beside the file.',
            )
    table = str.maketrans({mark: ".", "d": "e", "D": "e"} | dict.fromkeys(other + " '"))
    return np.array([float(cell.translate(table)) for cell in cells])
