"""A table of measurements, for the terminal and as CSV."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from torchfpk.result.atomic import atomic

Row = dict[str, str | int | float]


def text(value: str | int | float) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def median_and_range(values: Iterable[float]) -> str:
    ordered = np.sort(list(values))
    if len(ordered) == 1:
        return f"{ordered[0]:.2g}"
    return f"{np.median(ordered):.2g} ({ordered[0]:.2g} to {ordered[-1]:.2g})"


def columns(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def write_csv(rows: Sequence[Row], path: Path) -> None:
    """Replaces the file: the command has claimed it before its work began."""
    with atomic(path, overwrite=True) as draft, draft.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, columns(rows))
        writer.writeheader()
        writer.writerows(rows)
