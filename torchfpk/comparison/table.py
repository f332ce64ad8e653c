"""A table of measurements."""

from collections.abc import Iterable, Sequence

import numpy as np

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
