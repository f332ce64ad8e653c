"""A figure with a title, a grid of panels and notes, laid out in inches.

A fixed layout draws in half the time of matplotlib's constrained one. Nothing here touches pyplot
or rcParams.
"""

import json
import textwrap
from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator, ScalarFormatter
from PIL import Image

from torchfpk.result.quantities import Quantities

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which the user's words are drawn as they are."""

ALERT = "#b3261e"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LEFT, _BELOW, _ABOVE, _RIGHT = 0.8, 0.5, 0.32, 0.2  # around each panel
_BAR = 0.72  # a colour bar with its numbers
_LINE = 0.17  # of a note
_TITLE, _LEGEND = 0.4, 0.24
_NARROWEST = 5.6


class Sheet(Figure):
    """A figure that a notebook shows without pyplot."""

    def png(self) -> bytes:
        """The figure as a PNG file."""
        canvas, stream = FigureCanvasAgg(self), BytesIO()
        canvas.draw()
        picture(canvas).save(stream, "PNG", compress_level=3, dpi=(self.dpi, self.dpi))
        return stream.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png()


class Panels:
    """Places panels of one size on a new sheet.

    Args:
        result: Gives the model's name, and a warning on the sheet if it is not to be trusted.
        title: What the sheet shows.
        shape: Rows and columns.
        size: The width and height of a panel, in inches.
        bars: Leave room for a colour bar beside "each" panel or each "row".
        notes: Sentences for the foot of the sheet.
        legend: Artists whose labels make a legend under the title.
    """

    def __init__(
        self,
        result: Quantities,
        title: str,
        shape: tuple[int, int],
        size: tuple[float, float],
        *,
        bars: str = "",
        notes: Sequence[str] = (),
        legend: Sequence[Artist] = (),
    ) -> None:
        rows, columns = shape
        self._size = size
        self._pitch = (_LEFT + size[0] + (_BAR if bars == "each" else 0), _BELOW + size[1] + _ABOVE)
        used = columns * self._pitch[0] + _RIGHT + (_BAR if bars == "row" else 0)
        width = max(used, _NARROWEST)
        self._indent = (width - used) / 2

        letters = int(width * 15.5)
        alerts = textwrap.wrap(_alert(result), letters - 8)
        lines = [line for note in notes for line in textwrap.wrap(note, letters)]
        across = max(1, int(width / 1.45))
        below_alerts = _TITLE + _LINE * len(alerts)
        self._top = below_alerts + _LEGEND * -(-len(legend) // across)
        height = self._top + rows * self._pitch[1] + _LINE * len(lines) + 0.15
        self.sheet = Sheet(figsize=(width, height), dpi=150, facecolor="white")
        self.sheet.set_layout_engine("none")

        name = str(json.loads(result.dataset.attrs["model"]).get("name"))
        room = int(width * 10.5) - len(title)
        name = name if len(name) <= room else f"{name[: room - 1]}…"
        self._text(0.12, f"{title}: {name}", size=11.5)
        self._text(_TITLE - 0.03, "\n".join(alerts), size=8.5, color=ALERT)
        self._text(height - _LINE * len(lines) - 0.08, "\n".join(lines), size=8, color="0.3")
        if legend:
            self.sheet.legend(
                handles=legend,
                loc="upper center",
                bbox_to_anchor=(0.5, 1 - below_alerts / height),
                ncols=min(across, len(legend)),
                fontsize=8.5,
                frameon=False,
                borderaxespad=0,
                columnspacing=1.4,
            )

    def box(self, row: int, column: int) -> tuple[float, float, float, float]:
        """A panel's left, bottom, width and height, as fractions of the sheet."""
        width, height = self.sheet.get_size_inches()
        left = self._indent + column * self._pitch[0] + _LEFT
        bottom = height - self._top - (row + 1) * self._pitch[1] + _BELOW
        return left / width, bottom / height, self._size[0] / width, self._size[1] / height

    def add(self, row: int, column: int, x: str, y: str, title: str = "") -> Axes:
        """A panel with its labels."""
        axes = self.sheet.add_axes(self.box(row, column))
        axes.set_xlabel(x, size=9.5, **PLAIN)
        axes.xaxis.set_label_coords(0.5, -0.22 / self._size[1])
        axes.set_ylabel(y, size=9.5, labelpad=3, **PLAIN)
        axes.set_title(title, size=9.5, y=1, pad=5, **PLAIN)
        axes.tick_params(labelsize=8, length=3, pad=2)
        linear_ticks(axes.xaxis)
        linear_ticks(axes.yaxis)
        return axes

    def bar(self, row: int, column: int, colours: ScalarMappable, log: bool = False) -> None:
        """A colour bar to the right of a panel."""
        left, bottom, width, height = self.box(row, column)
        inch = 1 / self.sheet.get_figwidth()
        axes = self.sheet.add_axes((left + width + 0.08 * inch, bottom, 0.11 * inch, height))
        self.sheet.colorbar(colours, cax=axes)
        axes.tick_params(labelsize=8, length=2, pad=2)
        (log_ticks if log else linear_ticks)(axes.yaxis)
        axes.yaxis.set_offset_position("left")
        axes.yaxis.OFFSETTEXTPAD = 6

    def _text(self, down: float, text: str, **style: Any) -> None:
        y = 1 - down / self.sheet.get_figheight()
        self.sheet.text(0.5, y, text, ha="center", va="top", linespacing=1.4, **style, **PLAIN)


def picture(canvas: FigureCanvasAgg) -> Image.Image:
    """What has been drawn on a canvas."""
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def linear_ticks(axis: Axis) -> None:
    """A few round numbers, with a common power of ten where they would be long."""
    formatter = ScalarFormatter(useMathText=False)
    formatter.set_powerlimits((-3, 4))
    axis.set_major_formatter(formatter)
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axis.get_offset_text().set_fontsize(8)


def log_ticks(axis: Axis) -> None:
    """Powers of ten, written without mathtext, which is slow to start."""
    axis.set_major_locator(LogLocator(numticks=6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(_power_of_ten))


def time_label(time: float) -> str:
    """How a snapshot is named."""
    return f"t = {time:.6g}"


def reference_label(result: Quantities) -> str:
    """How the reference is named, or nothing if there is none."""
    if "reference_pdf" not in result.dataset.data_vars:
        return ""
    return "exact" if result.dataset["reference_pdf"].attrs["kind"] == "exact" else "Monte Carlo"


def _power_of_ten(value: float, position: int) -> str:
    digit, power = f"{value:.0e}".split("e")
    return ("10" if digit == "1" else f"{digit}·10") + str(int(power)).translate(_SUPERSCRIPTS)


def _alert(result: Quantities) -> str:
    if result.status != "complete":
        return f"Incomplete ({result.status}): only the times that the run reached are shown."
    return "A self-check failed: read the warnings of this run." if result.warnings else ""
