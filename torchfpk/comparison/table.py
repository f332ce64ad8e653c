"""A table of measurements, and the seeds that it is made over."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from torchfpk.errors import InputError

DETAIL, OVERVIEW, METHODS = "comparison.csv", "table.csv", "methods.json"

Row = dict[str, str | int | float]


def read_seeds(seeds: object, first: int) -> list[Any]:
    """So many counted from the first, or those that are listed."""
    if isinstance(seeds, Iterable) and not isinstance(seeds, str):
        if listed := list(seeds):
            return listed
        raise InputError("seeds is empty. Give it at least one value.")
    if isinstance(seeds, bool) or not isinstance(seeds, Integral) or not 1 <= int(seeds) <= 1000:
        raise InputError(f"seeds is {seeds!r}. Write how many, from 1 to 1000, or a list.")
    return list(range(first, first + int(seeds)))


def text(value: str | int | float) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def median_and_range(values: Iterable[float]) -> str:
    ordered = np.sort(list(values))
    if np.isnan(ordered).all():
        return ""
    if len(ordered) == 1:
        return f"{ordered[0]:.2g}"
    return f"{np.median(ordered):.2g} ({ordered[0]:.2g} to {ordered[-1]:.2g})"


def columns(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))
