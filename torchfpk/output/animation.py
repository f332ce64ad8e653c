"""The joint density over time, as a GIF."""

from io import BytesIO

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from PIL import Image

from torchfpk.errors import InputError
from torchfpk.output.fields import DENSITY_COLOURS, mark_negative, nodes
from torchfpk.output.kinds import KINDS
from torchfpk.output.sheet import Panels, picture, time_label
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

    note = "Colour: the density over its peak at that time. Red dots: negative values."
    panels = Panels(result, KINDS["density"], (1, 1), (3.8, 3.8), bars="each", notes=[note])
    panels.sheet.set_dpi(100)
    axes = panels.add(0, 0, *result.names)
    axes.set(xlim=grid[0][[0, -1]], ylim=grid[1][[0, -1]])
    panels.bar(0, 0, ScalarMappable(Normalize(0, 1), DENSITY_COLOURS))
    canvas = FigureCanvasAgg(panels.sheet)
    canvas.draw()
    background = canvas.copy_from_bbox(panels.sheet.bbox)

    pictures = []
    for time, pdf in zip(times, densities.values, strict=True):
        peak = np.abs(pdf).max()
        canvas.restore_region(background)
        levels = np.linspace(0.025, 1, 40) * peak
        filled = axes.contourf(*grid, pdf.T, levels, cmap=DENSITY_COLOURS, vmin=0, vmax=peak)
        axes.title.set_text(f"{time_label(float(f'{time:.4g}'))},  peak {peak:.3g}")
        changing = [filled, *mark_negative(axes, grid, pdf)]
        for artist in (*changing, *axes.spines.values(), axes.title):
            axes.draw_artist(artist)
        pictures.append(picture(canvas).quantize(method=Image.Quantize.MAXCOVERAGE))
        for artist in changing:
            artist.remove()

    each = int(np.clip(_MILLISECONDS / len(pictures), _SHORTEST, _LONGEST))
    durations = [each] * (len(pictures) - 1) + [_LONGEST]
    stream = BytesIO()
    pictures[0].save(
        stream, "GIF", save_all=True, append_images=pictures[1:], duration=durations, loop=0
    )
    return stream.getvalue()
