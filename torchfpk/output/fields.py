"""Figures of fields over the plane of the two states, a panel per snapshot."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from torchfpk.output.captions import (
    nodes,
    panels_for,
    reference_label,
    reference_note,
    rows_and_columns,
)
from torchfpk.output.sheet import ALERT, Sheet, time_label
from torchfpk.result.quantities import Quantities

DENSITY_COLOURS = LinearSegmentedColormap.from_list(
    "density", ["white", *colormaps["YlGnBu"](np.linspace(0.12, 1, 10))]
)
OVERLAY = "#e8590c"
_SUBSCRIPTS = "₁₂"
_NEGATIVE_NOTE = "Red: the density is negative, by more than 0.1% of its peak."
_VISIBLY_NEGATIVE = 1e-3  # of the peak


def density(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """Filled contours of the joint density, under the contour lines of the reference."""
    pdf, grid, times = result.dataset["pdf"].values, nodes(result), result.times
    shape, (first, second) = rows_and_columns(len(shown)), result.names
    captions = density_captions(result, shown, notes)
    panels = panels_for(result, "density", shape, (2.3, 2.3), bars="each", **captions)
    for (row, column), k in zip(np.ndindex(shape), shown, strict=False):
        axes = panels.add(row, column, first, second, time_label(times[k]))
        levels = np.asarray(MaxNLocator(12).tick_values(0, np.abs(pdf[k]).max() or 1))
        bands = DENSITY_COLOURS(np.linspace(0, 1, len(levels) - 1))  # the lowest is white
        axes.contourf(*grid, pdf[k].T, levels, colors=bands.tolist())
        panels.bar(row, column, Normalize(*levels[[0, -1]]), ListedColormap(bands))
        mark_negative(axes, grid, pdf[k])
        if reference_label(result):
            expected = result.dataset["reference_pdf"].values[k].T
            axes.contour(
                *grid, expected, levels[1::2], colors=OVERLAY, linewidths=0.7, linestyles="--"
            )
    return panels.sheet


def error(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """Contours of the density less the reference."""
    pdf, expected = (result.dataset[name].values for name in ("pdf", "reference_pdf"))
    shape, (first, second) = rows_and_columns(len(shown)), result.names
    notes = [*notes, reference_note(result)]
    panels = panels_for(result, "error", shape, (2.3, 2.3), bars="each", notes=notes)
    bands = colormaps["RdBu_r"](np.linspace(0, 1, 21))  # an odd number: zero is white
    for (row, column), k in zip(np.ndindex(shape), shown, strict=False):
        axes = panels.add(row, column, first, second, time_label(result.times[k]))
        difference = pdf[k] - expected[k]
        largest = np.abs(difference).max() or 1e-16 * pdf[k].max() or 1
        levels = np.linspace(-largest, largest, len(bands) + 1)
        axes.contourf(*nodes(result), difference.T, levels, colors=bands.tolist())
        panels.bar(row, column, Normalize(-largest, largest), ListedColormap(bands))
    return panels.sheet


def coefficients(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """A row for each b_ij that is not zero, and one for the paths that they rest on."""
    data, grid, times, (first, second) = result.dataset, nodes(result), result.times, result.names
    fields, zero = {}, []
    for i, j in product(range(2), repeat=2):
        name = f"b{_SUBSCRIPTS[i]}{_SUBSCRIPTS[j]}"
        values = data[f"diffusion_{i + 1}{j + 1}"].values[list(shown)]
        if values.any():
            fields[name] = values
        else:
            zero.append(name)
    note = f"Index 1 is {first}, index 2 is {second}. "
    note += f"{' = '.join(zero)} = 0. " if zero else ""
    note += "Grey bins hold no path: the coefficients there are not backed by data."
    shape = (len(fields) + 1, len(shown))
    panels = panels_for(result, "coefficients", shape, (1.9, 1.7), bars="row", notes=[*notes, note])

    def row(index: int, name: str, at: Sequence[np.ndarray], values: Any, **colours: Any) -> None:
        for column, k in enumerate(shown):
            axes = panels.add(index, column, first, second, f"{name}, {time_label(times[k])}")
            axes.set_xlim(*grid[0][[0, -1]])
            axes.set_ylim(*grid[1][[0, -1]])
            axes.set_facecolor("0.88")
            axes.pcolormesh(*at, values[column].T, rasterized=True, **colours)
        panels.bar(index, len(shown) - 1, **colours)

    for index, (name, values) in enumerate(fields.items()):
        row(index, name, grid, values, **_colours(values))
    counts = np.ma.masked_equal(data["counts"].values[list(shown)], 0)
    edges = (data["bin_edge_1"].values, data["bin_edge_2"].values)
    norm = LogNorm(1, max(10, counts.data.max()))
    row(len(fields), "paths per bin", edges, counts, norm=norm, cmap="magma_r")
    return panels.sheet


def density_captions(result: Quantities, shown: Sequence[int], notes: list[str]) -> dict[str, Any]:
    """The notes and the legend of a figure of the density, for one state or two."""
    pdf, reference = result.dataset["pdf"].values, reference_label(result)
    if any(negative(pdf[k]).any() for k in shown):
        notes = [*notes, _NEGATIVE_NOTE]
    legend = [Line2D([], [], color=OVERLAY, lw=0.9, ls="--", label=reference)] if reference else []
    return {"notes": notes, "legend": legend}


def mark_negative(axes: Axes, grid: Sequence[np.ndarray], pdf: np.ndarray) -> list[Line2D]:
    """Put a red dot on each node where the density is visibly negative."""
    rows, columns = np.nonzero(negative(pdf))
    x, y = grid[0][rows], grid[1][columns]
    return axes.plot(x, y, ".", color=ALERT, ms=1.5, scalex=False, scaley=False)


def negative(pdf: np.ndarray) -> np.ndarray:
    """Where a density is negative by enough to show."""
    return pdf < -_VISIBLY_NEGATIVE * pdf.max()


def _colours(values: np.ndarray) -> dict[str, Any]:
    """Two hues if the sign changes. A constant field must not show its round-off as a pattern."""
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0, 0)
    size = max(-low, high) or 1
    if low < 0 < high:
        return {"cmap": "RdBu_r", "norm": Normalize(-size, size)}
    margin = max(0, 0.05 * size - (high - low)) / 2
    return {"cmap": "viridis", "norm": Normalize(low - margin, high + margin)}
