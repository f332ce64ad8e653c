"""The density over time, as a GIF."""

from collections.abc import Sequence
from io import BytesIO

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
from PIL import Image

from torchfpk.errors import InputError
from torchfpk.output.captions import nodes, panels_for
from torchfpk.output.fields import DENSITY_COLOURS, mark_negative
from torchfpk.output.profiles import filled_curve
from torchfpk.output.sheet import time_label
from torchfpk.result.quantities import Quantities

_MILLISECONDS = 5000  # for the whole run
_SHORTEST, _LONGEST = 40, 1000  # for one frame


def gif(result: Quantities) -> bytes:
    """A picture for each of the result's frames, or for each snapshot if it has no frames."""
    data = result.dataset
    densities = data["frames" if "frames" in data.data_vars else "pdf"]
    if not len(densities):
        raise InputError("the run stopped before its first snapshot")
    grid, times = nodes(result), densities[densities.dims[0]].values

    if len(grid) == 2:
        note = "Colour: the density over its peak at that time. Red dots: negative values."
        panels = panels_for(result, "density", (1, 1), (3.8, 3.8), bars="each", notes=[note])
        axes = panels.add(0, 0, *result.names)
        axes.set_ylim(*grid[1][[0, -1]])
        panels.bar(0, 0, Normalize(0, 1), DENSITY_COLOURS)
    else:
        panels = panels_for(result, "density", (1, 1), (4.4, 3))
        axes = panels.add(0, 0, result.names[0], "density over its peak at that time")
        axes.set_ylim(-0.05, 1.05)
    axes.set_xlim(*grid[0][[0, -1]])
    panels.sheet.set_dpi(100)
    canvas = FigureCanvasAgg(panels.sheet)
    canvas.draw()
    background = canvas.copy_from_bbox(panels.sheet.bbox)

    pictures = []
    for time, pdf in zip(times, densities.values, strict=True):
        peak = np.abs(pdf).max()
        canvas.restore_region(background)
        axes.title.set_text(f"{time_label(float(f'{time:.4g}'))},  peak {peak:.3g}")
        changing = _frame(axes, grid, pdf / (peak or 1))
        for artist in (*changing, *axes.spines.values(), axes.title):
            axes.draw_artist(artist)
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        pictures.append(picture.quantize(method=Image.Quantize.MAXCOVERAGE))
        for artist in changing:
            artist.remove()

    each = int(np.clip(_MILLISECONDS / len(pictures), _SHORTEST, _LONGEST))
    durations = [each] * (len(pictures) - 1) + [_LONGEST]
    stream = BytesIO()
    pictures[0].save(
        stream, "GIF", save_all=True, append_images=pictures[1:], duration=durations, loop=0
    )
    return stream.getvalue()


def _frame(axes: Axes, grid: Sequence[np.ndarray], pdf: np.ndarray) -> list[Artist]:
    """Draw a density whose peak is 1."""
    if len(grid) == 1:
        return filled_curve(axes, grid[0], pdf)
    levels = np.linspace(0.025, 1, 40)
    filled = axes.contourf(*grid, pdf.T, levels, cmap=DENSITY_COLOURS, vmin=0, vmax=1)
    return [filled, *mark_negative(axes, grid, pdf)]
