"""A density as a surface in three dimensions.

A height field in parallel projection needs no sorting: its rows are drawn from the back, as one
mesh. That takes a fifth of the time of mplot3d, which makes and sorts a polygon for each facet.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection, QuadMesh
from matplotlib.ticker import MaxNLocator

from torchfpk.output.captions import nodes, panels_for, wrapped
from torchfpk.output.raster import NUMBER_SIZE
from torchfpk.output.sheet import PLAIN, Panels, Sheet, time_label
from torchfpk.result.quantities import Quantities
from torchfpk.result.summary import snapshot_rows

_FACETS = 121  # at most, per axis
_ELEVATION, _HEIGHT = np.radians(30), 0.7  # the floor is a unit square
_LIGHT = np.array([-0.3, -0.6, 0.74])
_TALLEST = 3  # times the highest snapshot


def joint(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """The joint density, a panel per snapshot."""
    data, grid, shape = result.dataset, nodes(result), wrapped(len(shown))
    falling = data["correlation"].values[snapshot_rows(data)[shown[-1]]] < -0.3
    panels = panels_for(result, "surface", shape, (2.9, 2.5), notes=notes)
    for (row, column), k in zip(np.ndindex(shape), shown, strict=False):
        axes = _stage(panels, row, column, time_label(result.times[k]))
        # Look across a ridge, not along it.
        _draw(axes, grid, data["pdf"].values[k], result.names, turned=falling)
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
    _draw(_stage(panels, 0, 0, ""), (times[kept], *nodes(result)), densities[kept], ("t", name))
    return panels.sheet


def _stage(panels: Panels, row: int, column: int, title: str) -> Axes:
    left, bottom, width, height = panels.box(row, column)
    axes = panels.axes((left - 0.2 * width, bottom - 0.15 * height, 1.22 * width, 1.15 * height))
    axes.set_title(title, size=9.5, y=1, pad=5)
    axes.set_axis_off()
    axes.set_xlim(-0.88, 0.98)
    axes.set_ylim(-0.5, 0.98)
    return axes


def _draw(
    axes: Axes,
    grid: Sequence[np.ndarray],
    heights: np.ndarray,
    names: Sequence[str],
    turned: bool = False,
) -> None:
    """The first axis runs towards the viewer's right, or, if `turned`, the second does."""
    ends = [(axis[0], axis[-1]) for axis in grid]
    kept = [np.linspace(0, n - 1, min(n, _FACETS)).round().astype(int) for n in heights.shape]
    floor = [np.interp(axis[k], end, (0, 1)) for axis, k, end in zip(grid, kept, ends, strict=True)]
    top = np.abs(heights).max() or 1
    z, names = heights[np.ix_(*kept)] / top, list(names)
    if turned:
        floor, z = [1 - floor[1][::-1], floor[0]], z.T[::-1]
        ends, names = [ends[1][::-1], ends[0]], names[::-1]

    corners = [
        [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)],
        [(0, 0, 0), (0, 1, 0), (0, 1, 1), (0, 0, 1)],
        [(0, 1, 0), (1, 1, 0), (1, 1, 1), (0, 1, 1)],
    ]
    walls = PolyCollection(list(_project(corners)), facecolors=["0.94", "0.95", "0.97"], lw=0)
    axes.add_collection(walls, autolim=False)
    points = np.stack([*np.meshgrid(*floor, indexing="ij"), z], axis=-1)[:, ::-1]
    mesh = QuadMesh(_project(points), antialiased=False, facecolors=_shaded(points), lw=0)
    mesh.set_rasterized(True)
    axes.add_collection(mesh, autolim=False)
    _scale(axes, ((0, 0, 0), (1, 0, 0)), (-0.45, -0.89), ends[0], names[0])
    _scale(axes, ((1, 0, 0), (1, 1, 0)), (0.9, -0.44), ends[1], names[1])
    _scale(axes, ((1, 1, 0), (1, 1, 1)), (1, 0), (0, top), "p")


def _project(points: Sequence | np.ndarray) -> np.ndarray:
    """From the unit cube (..., 3) to the page (..., 2), seen from the side of (1, 0, 1)."""
    cos, sin, tilt = np.cos(np.radians(32)), np.sin(np.radians(32)), np.sin(_ELEVATION)
    page = [[cos, -sin * tilt], [sin, cos * tilt], [0, _HEIGHT * np.cos(_ELEVATION)]]
    return (np.asarray(points, dtype=float) - (0.5, 0.5, 0)) @ page


def _shaded(points: np.ndarray) -> np.ndarray:
    """Each facet's colour by its height, darker where it faces away from the light."""
    quarters = (points[:-1, :-1], points[1:, :-1], points[1:, 1:], points[:-1, 1:])
    normals = np.cross(quarters[3] - quarters[1], quarters[2] - quarters[0])
    lit = normals @ _LIGHT / np.linalg.norm(normals, axis=-1)
    colours = colormaps["viridis"](np.mean(quarters, axis=0)[..., 2])
    colours[..., :3] *= np.interp(lit, (-0.7, 0.6), (0.7, 1))[..., None]
    return colours.reshape(-1, 4)


def _scale(
    axes: Axes, edge: Sequence, outward: tuple[float, float], ends: tuple[float, float], name: str
) -> None:
    """An edge of the cube as an axis, with its marks, numbers and name."""
    (start, stop), out = _project(edge), np.array(outward)
    values = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(*sorted(ends)))
    shares = (values - ends[0]) / (ends[1] - ends[0])
    lowest = -1e-9 if out[1] else 1e-9  # the height's 0 would run into the floor's numbers
    shown = (shares > lowest) & (shares < 1 + 1e-9)
    places = start + shares[shown, None] * (stop - start)
    marks = [(start, stop), *((place, place + 0.025 * out) for place in places)]
    axes.add_collection(LineCollection(marks, colors="black", lw=0.8, clip_on=False), autolim=False)

    # Long numbers give up what they have in common, as on a flat axis.
    step = values[1] - values[0]
    offset = values[shown][0] if np.abs(values).max() > 1e4 * step else 0
    power = int(np.floor(np.log10(np.abs(values[shown] - offset).max() or step)))
    power *= not -3 < power < 4
    side = "left" if out[0] > 0 else "right"
    for place, value in zip(places, (values[shown] - offset) / 10.0**power, strict=True):
        text = f"{round(value, 9) + 0:g}".replace("-", "\N{MINUS SIGN}")
        x, y = place + (0.04 if out[0] > 0 else 0.065) * out
        axes.text(x, y, text, size=NUMBER_SIZE, ha=side, va="center", **PLAIN)
    if offset:
        name = f"({name} {'-+'[int(offset < 0)]} {abs(offset):.10g})"
    name += f" / 1e{power}" * bool(power)
    if out[1]:
        x, y = (start + stop) / 2 + 0.23 * out
        # A long name runs along its edge, so that it stays on the sheet.
        slope = np.degrees(np.arctan2(*(stop - start)[::-1])) * (len(name) > 3)
        along = {"rotation": slope, "transform_rotates_text": True, "rotation_mode": "anchor"}
        axes.text(x, y, name, size=9.5, ha="center", va="center", **along, **PLAIN)
    else:
        axes.text(stop[0] + 0.04, stop[1] + 0.08, name, size=9.5, ha="center", **PLAIN)
