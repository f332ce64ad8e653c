"""Figures of a result that has one state, where a field over the grid is a curve."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from torchfpk.output.captions import (
    nodes,
    panels_for,
    reference_label,
    reference_note,
    rows_and_columns,
)
from torchfpk.output.fields import OVERLAY, density_captions, negative
from torchfpk.output.sheet import ALERT, COLOURS, Sheet, log_axis, time_label
from torchfpk.result.quantities import Quantities

_SIZE = (2.8, 1.9)


def density(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """The density at each snapshot, under the reference."""
    (name,), (x,), pdf = result.names, nodes(result), result.dataset["pdf"].values
    shape = rows_and_columns(len(shown))
    panels = panels_for(result, "density", shape, _SIZE, **density_captions(result, shown, notes))
    for (row, column), k in zip(np.ndindex(shape), shown, strict=False):
        axes = panels.add(row, column, name, f"p({name})", time_label(result.times[k]))
        axes.set_xlim(x[0], x[-1])
        filled_curve(axes, x, pdf[k])
        if reference_label(result):
            axes.plot(x, result.dataset["reference_pdf"].values[k], color=OVERLAY, lw=0.9, ls="--")
    return panels.sheet


def error(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """The density less the reference."""
    (name,), (x,), shape = result.names, nodes(result), rows_and_columns(len(shown))
    difference = result.dataset["pdf"].values - result.dataset["reference_pdf"].values
    panels = panels_for(result, "error", shape, _SIZE, notes=[*notes, reference_note(result)])
    for (row, column), k in zip(np.ndindex(shape), shown, strict=False):
        axes = panels.add(row, column, name, f"error of p({name})", time_label(result.times[k]))
        axes.set_xlim(x[0], x[-1])
        axes.plot(x, difference[k], color=COLOURS[0], lw=1.4)
        axes.axhline(0, color="0.6", lw=0.6, zorder=1)
    return panels.sheet


def coefficients(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """A row for the coefficient b, and one for the paths that it rests on."""
    data, (name,), (x,) = result.dataset, result.names, nodes(result)
    values, counts = (data[key].values[list(shown)] for key in ("diffusion_11", "counts"))
    edges = data["bin_edge_1"].values
    note = "Grey bins hold no path: the coefficient there is not backed by data."
    panels = panels_for(result, "coefficients", (2, len(shown)), (2.1, 1.7), notes=[*notes, note])
    low, high = (bound(np.append(values, 0)) for bound in (np.nanmin, np.nanmax))
    margin = 0.05 * (high - low) or 1
    for column, k in enumerate(shown):
        above = panels.add(0, column, name, "b", time_label(result.times[k]))
        above.set_ylim(low - margin, high + margin)
        above.plot(x, values[column], color=COLOURS[0], lw=1.4)
        empty = np.where(counts[column] > 0, low - margin, high + margin)
        above.stairs(empty, edges, baseline=low - margin, fill=True, color="0.88", zorder=0)
        below = panels.add(1, column, name, "paths per bin")
        log_axis(below, 0.5, 2 * max(10, counts.max()))
        below.stairs(np.maximum(counts[column], 0.5), edges, baseline=0.5, fill=True, color="0.45")
        for axes in (above, below):
            axes.set_xlim(x[0], x[-1])
    return panels.sheet


def filled_curve(axes: Axes, x: np.ndarray, pdf: np.ndarray) -> list[Artist]:
    """A density, with a red dot on each node where it is visibly negative."""
    below = negative(pdf)
    return [
        axes.fill_between(x, pdf, color=COLOURS[0], alpha=0.15, lw=0),
        *axes.plot(x, pdf, color=COLOURS[0], lw=1.4),
        *axes.plot(x[below], pdf[below], ".", color=ALERT, ms=3),
    ]
