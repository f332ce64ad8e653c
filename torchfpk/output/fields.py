"""Figures of fields over the plane of the two states, a panel per snapshot."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from torchfpk.output.kinds import KINDS
from torchfpk.output.sheet import (
    ALERT,
    PLAIN,
    Panels,
    Sheet,
    linear_ticks,
    reference_label,
    time_label,
)
from torchfpk.result.quantities import Quantities

DENSITY_COLOURS = LinearSegmentedColormap.from_list(
    "density", ["white", *colormaps["YlGnBu"](np.linspace(0.12, 1, 10))]
)
_VISIBLY_NEGATIVE = 1e-3  # of the peak
_OVERLAY = "#e8590c"
_FACETS = 81  # at most, per axis of a surface
_SUBSCRIPTS = "₁₂"


def nodes(result: Quantities) -> tuple[np.ndarray, np.ndarray]:
    """The grid's two axes."""
    first, second = (result.dataset[dim].values for dim in result.dataset["pdf"].dims[1:])
    return first, second


def density(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """Filled contours of the joint density, under the contour lines of the reference."""
    pdf, grid = result.dataset["pdf"].values, nodes(result)
    reference = reference_label(result)
    legend = [Line2D([], [], color=_OVERLAY, lw=0.9, ls="--", label=reference)] if reference else []
    if any(_negative(pdf[k]).any() for k in shown):
        notes = [*notes, "Red: the density is negative, by more than 0.1% of its peak."]
    shape = _wrapped(len(shown))
    panels = Panels(
        result, KINDS["density"], shape, (2.3, 2.3), bars="each", notes=notes, legend=legend
    )
    for place, k in zip(np.ndindex(shape), shown, strict=False):
        axes = panels.add(place[0], place[1], *result.names, time_label(result.times[k]))
        levels = np.asarray(MaxNLocator(12).tick_values(0, np.abs(pdf[k]).max()))
        colours = DENSITY_COLOURS(np.linspace(0, 1, len(levels) - 1))  # the lowest band is white
        filled = axes.contourf(*grid, pdf[k].T, levels, colors=colours.tolist())
        panels.bar(place[0], place[1], filled)
        mark_negative(axes, grid, pdf[k])
        if reference:
            expected = result.dataset["reference_pdf"].values[k].T
            axes.contour(
                *grid, expected, levels[1::2], colors=_OVERLAY, linewidths=0.7, linestyles="--"
            )
    return panels.sheet


def surface(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """The joint density in three dimensions."""
    mesh = np.meshgrid(*nodes(result), indexing="ij")
    last = result.dataset["correlation"].sel(dense_time=result.times[shown[-1]], method="nearest")
    # Look across a ridge, not along it. The vertical axis changes sides, and needs room there.
    azimuth, indent = (-148, -0.07) if last < -0.3 else (-58, -0.2)
    shape = _wrapped(len(shown))
    panels = Panels(result, KINDS["surface"], shape, (2.9, 2.5), notes=notes)
    for place, k in zip(np.ndindex(shape), shown, strict=False):
        left, bottom, width, height = panels.box(place[0], place[1])
        box = (left + indent * width, bottom - 0.06 * height, 1.1 * width, 1.12 * height)
        axes: Any = panels.sheet.add_axes(box, projection="3d", facecolor="none")
        pdf = result.dataset["pdf"].values[k]
        stride = -(-max(pdf.shape) // _FACETS)
        axes.plot_surface(
            *mesh, pdf, rstride=stride, cstride=stride, cmap="viridis", lw=0, antialiased=False
        )
        axes.view_init(elev=32, azim=azimuth)
        axes.set_title(time_label(result.times[k]), size=9.5, y=1, pad=7)
        axes.tick_params(labelsize=8, pad=0)
        axes.grid(False)
        labels = (*result.names, "p")
        for axis, label in zip((axes.xaxis, axes.yaxis, axes.zaxis), labels, strict=True):
            linear_ticks(axis)
            axis.set_label_text(label, size=9.5, **PLAIN)
            axis.set_pane_color("0.96")
            axis.labelpad = 0
    return panels.sheet


def error(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """Contours of the density less the reference."""
    data = result.dataset
    if data["reference_pdf"].attrs["kind"] == "exact":
        note = "The reference is the exact density."
    else:
        note = (
            f"The reference is a histogram of {data['reference_pdf'].attrs['samples']:,.0f} "
            "Monte Carlo paths, so its sampling noise is part of what is shown."
        )
    shape = _wrapped(len(shown))
    panels = Panels(result, KINDS["error"], shape, (2.3, 2.3), bars="each", notes=[*notes, note])
    for place, k in zip(np.ndindex(shape), shown, strict=False):
        axes = panels.add(place[0], place[1], *result.names, time_label(result.times[k]))
        difference = data["pdf"].values[k] - data["reference_pdf"].values[k]
        largest = np.abs(difference).max() or 1e-16 * data["pdf"].values[k].max()
        levels = np.linspace(-largest, largest, 22)  # an odd number of bands: zero is white
        filled = axes.contourf(*nodes(result), difference.T, levels, cmap="RdBu_r")
        panels.bar(place[0], place[1], filled)
    return panels.sheet


def coefficients(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """A row for each b_ij that is not zero, and one for the paths that they rest on."""
    data, grid = result.dataset, nodes(result)
    fields, zero = {}, []
    for i, j in product(range(2), repeat=2):
        name = f"b{_SUBSCRIPTS[i]}{_SUBSCRIPTS[j]}"
        values = data[f"diffusion_{i + 1}{j + 1}"].values[list(shown)]
        if values.any():
            fields[name] = values
        else:
            zero.append(name)
    note = f"Index 1 is {result.names[0]}, index 2 is {result.names[1]}. "
    note += f"{' = '.join(zero)} = 0. " if zero else ""
    note += "Grey bins hold no path: the coefficients there are not backed by data."
    shape = (len(fields) + 1, len(shown))
    panels = Panels(
        result, KINDS["coefficients"], shape, (1.9, 1.7), bars="row", notes=[*notes, note]
    )

    def row(index: int, name: str, at: Sequence[np.ndarray], values: Any, **colours: Any) -> None:
        for column, k in enumerate(shown):
            title = f"{name}, {time_label(result.times[k])}"
            axes = panels.add(index, column, *result.names, title)
            mesh = axes.pcolormesh(*at, values[column].T, rasterized=True, **colours)
            axes.set(xlim=grid[0][[0, -1]], ylim=grid[1][[0, -1]], facecolor="0.88")
        panels.bar(index, len(shown) - 1, mesh, log=isinstance(colours["norm"], LogNorm))

    for index, (name, values) in enumerate(fields.items()):
        row(index, name, grid, values, **_colours(values))
    counts = np.ma.masked_equal(data["counts"].values[list(shown)], 0)
    edges = (data["bin_edge_1"].values, data["bin_edge_2"].values)
    norm = LogNorm(1, max(10, counts.data.max()))
    row(len(fields), "paths per bin", edges, counts, norm=norm, cmap="magma_r")
    return panels.sheet


def mark_negative(axes: Axes, grid: Sequence[np.ndarray], pdf: np.ndarray) -> list[Line2D]:
    """Put a red dot on each node where the density is visibly negative."""
    rows, columns = np.nonzero(_negative(pdf))
    x, y = grid[0][rows], grid[1][columns]
    return axes.plot(x, y, ".", color=ALERT, ms=1.5, scalex=False, scaley=False)


def _negative(pdf: np.ndarray) -> np.ndarray:
    return pdf < -_VISIBLY_NEGATIVE * pdf.max()


def _wrapped(count: int) -> tuple[int, int]:
    """Rows and columns for this many panels."""
    columns = 2 if count == 4 else min(count, 3)
    return -(-count // columns), columns


def _colours(values: np.ndarray) -> dict[str, Any]:
    """Two hues if the sign changes. A constant field must not show its round-off as a pattern."""
    low, high = np.nanmin(values), np.nanmax(values)
    size = max(-low, high)
    if low < 0 < high:
        return {"cmap": "RdBu_r", "norm": Normalize(-size, size)}
    margin = max(0, 0.05 * size - (high - low)) / 2
    return {"cmap": "viridis", "norm": Normalize(low - margin, high + margin)}
