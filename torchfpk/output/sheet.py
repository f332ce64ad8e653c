"""A figure with a title, a grid of panels and notes, laid out in inches.

A fixed layout draws in half the time of matplotlib's constrained one. Nothing here touches pyplot
or rcParams.
"""

import textwrap
from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator, ScalarFormatter

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which the user's words are drawn as they are."""

NUMBER_SIZE = 8  # points
ALERT = "#b3261e"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito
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
        stream = BytesIO()
        FigureCanvasAgg(self).print_png(stream, pil_kwargs={"compress_level": 1})
        return stream.getvalue()

    def _repr_png_(self) -> bytes:  # IPython's protocol
        return self.png()


class _TicksInView(MaxNLocator):
    """Without the ticks beyond the limits, which matplotlib would take as long to make."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        low, high = sorted((vmin, vmax))
        slack = 1e-9 * (high - low)
        return ticks[(low - slack <= ticks) & (ticks <= high + slack)]


class Panels:
    """Places panels of one size on a new sheet.

    Args:
        name: The model's name.
        title: What the sheet shows.
        shape: Rows and columns.
        size: The width and height of a panel, in inches.
        bars: Leave room for a colour bar beside "each" panel or each "row".
        alert: A warning to put under the title.
        notes: Sentences for the foot of the sheet.
        legend: Artists whose labels make a legend under the title.
    """

    def __init__(
        self,
        name: str,
        title: str,
        shape: tuple[int, int],
        size: tuple[float, float],
        *,
        bars: str = "",
        alert: str = "",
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
        alerts = textwrap.wrap(alert, letters - 8)
        lines = [line for note in notes for line in textwrap.wrap(note, letters)]
        across = max(1, int(width / 1.45))
        below_alerts = _TITLE + _LINE * len(alerts)
        self._top = below_alerts + _LEGEND * -(-len(legend) // across)
        height = self._top + rows * self._pitch[1] + _LINE * len(lines) + 0.15
        self.sheet = Sheet(figsize=(width, height), dpi=150, facecolor="white")
        self.sheet.set_layout_engine("none")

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
        axes = self.axes(self.box(row, column))
        axes.set_xlabel(x, size=9.5, **PLAIN)
        axes.xaxis.set_label_coords(0.5, -0.22 / self._size[1])
        axes.set_ylabel(y, size=9.5, labelpad=3, **PLAIN)
        axes.set_title(title, size=9.5, y=1, pad=5, **PLAIN)
        if not y:  # matplotlib searches for a place for any label or title that was given none
            axes.yaxis.set_label_coords(-0.55 / self._size[0], 0.5)
        return axes

    def axes(self, box: tuple[float, float, float, float]) -> Axes:
        """Bare axes, anywhere on the sheet."""
        axes = self.sheet.add_axes(box)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_tick_params(labelsize=NUMBER_SIZE, length=3, pad=2)
            linear_ticks(axis)
        return axes

    def bar(self, row: int, column: int, norm: Normalize, cmap: Colormap | str) -> None:
        """A colour bar to the right of a panel, with an equal step for each colour of the map."""
        steps = colormaps.get_cmap(cmap).N
        left, bottom, width, height = self.box(row, column)
        inch = 1 / self.sheet.get_figwidth()
        axes = self.axes((left + width + 0.08 * inch, bottom, 0.11 * inch, height))
        edges = np.asarray(norm.inverse(np.linspace(0, 1, steps + 1)))
        shades = np.linspace(0, 1, steps)[:, None]
        axes.pcolormesh([0, 1], edges, shades, cmap=cmap, vmin=0, vmax=1, rasterized=True)
        if isinstance(norm, LogNorm):
            log_axis(axes, edges[0], edges[-1])
        axes.xaxis.set_visible(False)
        axes.yaxis.set_tick_params(left=False, labelleft=False, right=True, labelright=True)
        axes.yaxis.OFFSETTEXTPAD = 6

    def _text(self, down: float, text: str, **style: Any) -> None:
        y = 1 - down / self.sheet.get_figheight()
        self.sheet.text(0.5, y, text, ha="center", va="top", linespacing=1.4, **style, **PLAIN)


def colours(count: int) -> Sequence[Any]:
    """Colours that tell this many curves apart."""
    if count <= len(COLOURS):
        return COLOURS[:count]
    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def legend_above(axes: Axes, handles: Sequence[Artist]) -> None:
    """A legend of one line, in the place of a panel's title."""
    axes.legend(
        handles=handles,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=len(handles),
        fontsize=8.5,
        frameon=False,
        borderaxespad=0,
        handlelength=1.2,
        columnspacing=1,
    )


def log_axis(axes: Axes, low: float, high: float) -> None:
    """Make the vertical axis logarithmic, between these limits."""
    axes.set_ylim(low, high)
    axes.set_yscale("log")
    log_ticks(axes.yaxis)


def linear_ticks(axis: Axis) -> None:
    """A few round numbers, with a common power of ten where they would be long."""
    formatter = ScalarFormatter(useMathText=False)
    formatter.set_powerlimits((-3, 4))
    axis.set_major_formatter(formatter)
    axis.set_major_locator(_TicksInView(6, steps=[1, 2, 5, 10]))
    axis.get_offset_text().set_fontsize(NUMBER_SIZE)


def log_ticks(axis: Axis) -> None:
    """Powers of ten, written without mathtext, which is slow to start."""
    axis.set_major_locator(LogLocator(numticks=6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(_power_of_ten))


def time_label(time: float) -> str:
    """How a snapshot is named."""
    return f"t = {time:.6g}"


def _power_of_ten(value: float, position: int) -> str:
    digit, power = f"{value:.0e}".split("e")
    return ("10" if digit == "1" else f"{digit}·10") + str(int(power)).translate(_SUPERSCRIPTS)
