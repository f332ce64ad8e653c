"""A density as a surface in three dimensions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchfpk.output.captions import nodes, panels_for, rows_and_columns
from torchfpk.output.sheet import NUMBER_SIZE, PLAIN, Panels, Sheet, linear_ticks, time_label
from torchfpk.result.quantities import Quantities
from torchfpk.result.run import snapshot_rows

_FACETS = 81  # at most, per axis
_TALLEST = 3  # times the highest snapshot


def joint(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """The joint density, a panel per snapshot."""
    data, grid, shape = result.dataset, nodes(result), rows_and_columns(len(shown))
    falling = data["correlation"].values[snapshot_rows(data)[shown[-1]]] < -0.3
    panels = panels_for(result, "surface", shape, (2.9, 2.5), notes=notes)
    for (row, column), k in zip(np.ndindex(shape), shown, strict=False):
        axes = _axes_3d(panels, row, column, time_label(result.times[k]), falling)
        _draw(axes, grid, data["pdf"].values[k], result.names)
    return panels.sheet


def over_time(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """The density of one state against time, up to the last of the snapshots shown."""
    data, (name,) = result.dataset, result.names
    rows = snapshot_rows(data)[list(shown)]
    densities, times = data["marginal_1"].values, data["dense_time"].values
    peaks = densities.max(axis=1)
    first = min(np.argmax(peaks <= _TALLEST * peaks[rows].max()), max(rows.max() - 1, 0))
    kept = slice(first, max(rows.max(), first + 1) + 1)
    notes = [f"Before {time_label(float(f'{times[first]:.3g}'))} it is too tall to show."] * bool(
        first
    )
    panels = panels_for(result, "surface", (1, 1), (4.4, 3.6), notes=notes)
    _draw(_axes_3d(panels, 0, 0, ""), (times[kept], *nodes(result)), densities[kept], ("t", name))
    return panels.sheet


def _axes_3d(panels: Panels, row: int, column: int, title: str, falling: bool = False) -> Any:
    # Look across a ridge, not along it. The vertical axis changes sides, and needs room there.
    azimuth, indent = (-148, -0.07) if falling else (-58, -0.2)
    left, bottom, width, height = panels.box(row, column)
    box = (left + indent * width, bottom - 0.06 * height, 1.1 * width, 1.12 * height)
    axes: Any = panels.sheet.add_axes(box, projection="3d", facecolor="none")
    axes.view_init(elev=32, azim=azimuth)
    axes.set_title(title, size=9.5, y=1, pad=7)
    return axes


def _draw(axes: Any, grid: Sequence[np.ndarray], heights: np.ndarray, names: Sequence[str]) -> None:
    kept = [np.linspace(0, n - 1, min(n, _FACETS)).round().astype(int) for n in heights.shape]
    floor = np.meshgrid(*(axis[k] for axis, k in zip(grid, kept, strict=True)), indexing="ij")
    every = {"rstride": 1, "cstride": 1}
    axes.plot_surface(
        *floor, heights[np.ix_(*kept)], **every, cmap="viridis", lw=0, antialiased=False
    )
    axes.tick_params(labelsize=NUMBER_SIZE, pad=0)
    axes.grid(False)
    for axis, label in zip((axes.xaxis, axes.yaxis, axes.zaxis), (*names, "p"), strict=True):
        linear_ticks(axis)
        axis.set_label_text(label, size=9.5, **PLAIN)
        axis.set_pane_color("0.96")
        axis.labelpad = 0
