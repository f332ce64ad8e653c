"""Drawing a sheet to a PNG file quickly.

Most of matplotlib's time goes on `Tick` objects, each of which is three lines and two texts. A
`Panel` makes none until something asks for one, and on a `Raster` it draws its marks and numbers
without them. On any other renderer, as under `savefig`, it is an ordinary Axes. Most of the rest
goes on lettering, so a `Raster` letters each text once, and stamps it wherever it recurs.
"""

import math
import struct
import zlib
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis, YAxis
from matplotlib.backend_bases import GraphicsContextBase, RendererBase
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.path import Path
from matplotlib.transforms import IdentityTransform

NUMBER_SIZE, TICK_LENGTH, TICK_PAD = 8, 3, 2  # points
_TICK_LISTS = ("majorTicks", "minorTicks")
_ASCENT = 0.76  # of a digit, in units of the font's size
_INCH = 0.0254  # metres
_BAND = 32  # rows of pixels that are packed at a time, and stay in the cache


class Raster(RendererAgg):
    """The renderer on which panels take their short cut."""

    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: Any
    ) -> tuple[float, float, float]:
        if ismath:
            return super().get_text_width_height_descent(s, prop, ismath)
        return _extent(s, prop.copy(), findfont(prop), self.dpi)

    def draw_text(
        self,
        gc: GraphicsContextBase,
        x: float,
        y: float,
        s: str,
        prop: FontProperties,
        angle: float,
        ismath: Any = False,
        mtext: Any = None,
    ) -> None:
        if ismath or angle not in (0, 90):
            return super().draw_text(gc, x, y, s, prop, angle, ismath, mtext)
        stamp, margin = _stamp(s, prop.copy(), findfont(prop), self.dpi, tuple(gc.get_rgb()))
        left, bottom = round(x) - margin, round(self.height - y) - margin
        if angle:
            stamp, left = stamp[::-1].swapaxes(0, 1), round(x) + margin - len(stamp)
        self.draw_image(gc, left, bottom, np.array(stamp, order="C"))

    def png(self) -> bytes:
        """What has been drawn.

        Pillow tries every filter on every row, and takes three times as long. Here each row is
        stored as its difference from the one above, which is PNG's filter 2.
        """
        pixels = np.asarray(self.buffer_rgba())
        height, width = pixels.shape[:2]
        packer, packed = zlib.compressobj(1), []
        rows = pixels.reshape(height, -1)
        for top in range(0, height, _BAND):
            band = np.insert(rows[top : top + _BAND], 0, 2, axis=1)
            first = max(top, 1)
            band[first - top :, 1:] -= rows[first - 1 : top + len(band) - 1]
            packed.append(packer.compress(band.data))
        chunks = (
            b"IHDR" + struct.pack(">2I5B", width, height, 8, 6, 0, 0, 0),
            b"pHYs" + struct.pack(">2IB", *[round(self.dpi / _INCH)] * 2, 1),
            b"IDAT" + b"".join(packed) + packer.flush(),
            b"IEND",
        )
        return b"\x89PNG\r\n\x1a\n" + b"".join(
            struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
            for chunk in chunks
        )


# The font's file is in the keys below, since the same properties may come to mean another.
@lru_cache(maxsize=1024)
def _extent(text: str, font: FontProperties, file: str, dpi: float) -> tuple[float, float, float]:
    return RendererAgg(1, 1, dpi).get_text_width_height_descent(text, font, False)


@lru_cache(maxsize=256)
def _stamp(
    text: str, font: FontProperties, file: str, dpi: float, colour: Any
) -> tuple[np.ndarray, int]:
    """A text as RGBA rows from the bottom up, and the margin below and left of its origin."""
    width, height, _ = _extent(text, font, file, dpi)
    margin = math.ceil(font.get_size_in_points() * dpi / 72 / 2)
    scrap = RendererAgg(math.ceil(width) + 2 * margin, math.ceil(height) + 3 * margin, dpi)
    pen = scrap.new_gc()
    pen.set_foreground(colour)
    scrap.draw_text(pen, margin, scrap.height - margin, text, font, 0)
    return np.array(scrap.buffer_rgba())[::-1], margin


class _Lean(Axis):
    """An axis whose set-up does not bring its first ticks into being."""

    def set_clip_path(self, path: Any, transform: Any = None) -> None:
        Artist.set_clip_path(self, path, transform)

    def set_tick_params(self, *args: Any, **options: Any) -> None:
        unmade = [name for name in _TICK_LISTS if name not in vars(self)]
        vars(self).update({name: [] for name in unmade})
        try:
            super().set_tick_params(*args, **options)
        finally:
            for name in unmade:
                vars(self).pop(name, None)

    def draw(self, renderer: RendererBase) -> None:
        if not self.get_visible():
            return
        if isinstance(renderer, Raster) and _TICK_LISTS[0] not in vars(self):
            values = self.get_majorticklocs()
            numbers = self.get_major_formatter().format_ticks(values.tolist())
            if not self.get_major_formatter().get_offset():
                self._draw_directly(renderer, values, numbers)
                return
        super().draw(renderer)

    def _draw_directly(self, renderer: Raster, values: np.ndarray, numbers: list[str]) -> None:
        vertical, box, point = isinstance(self, YAxis), self.axes.bbox, renderer.dpi / 72
        scaled = self.get_transform().transform(np.append(values, self.get_view_interval()))
        shares = (scaled[:-2] - scaled[-2]) / (scaled[-1] - scaled[-2])
        shown = np.abs(shares - 0.5) < 0.5 + 1e-9
        start, stop = box.intervaly if vertical else box.intervalx
        places = start + shares[shown] * (stop - start)
        right = vertical and self.get_tick_params().get("right", False)
        edge, outward = (box.x1, point) if right else (box.x0 if vertical else box.y0, -point)

        pen = renderer.new_gc()
        pen.set_linewidth(0.8)
        ends = [(place, edge + reach * outward) for place in places for reach in (0, TICK_LENGTH)]
        marks = np.reshape(ends, (-1, 2))[:, :: -1 if vertical else 1]
        codes = [Path.MOVETO, Path.LINETO] * len(places)
        renderer.draw_path(pen, Path(marks, codes), IdentityTransform())

        font, ascent = FontProperties(size=NUMBER_SIZE), _ASCENT * NUMBER_SIZE * point
        near, widest = edge + (TICK_LENGTH + TICK_PAD) * outward, 0.0
        for place, number in zip(places, np.array(numbers)[shown].tolist(), strict=True):
            width = renderer.get_text_width_height_descent(number, font, False)[0]
            widest = max(widest, width)
            x = near - width * (not right) if vertical else place - width / 2
            baseline = place - ascent / 2 if vertical else near - ascent
            renderer.draw_text(pen, x, renderer.height - baseline, number, font, 0)
        if vertical:
            self.label.set_x(near - widest - self.labelpad * point)
        self.label.draw(renderer)


class _Horizontal(_Lean, XAxis):
    pass


class _Vertical(_Lean, YAxis):
    pass


class Panel(Axes):
    """Axes that are quick to make, and quick to draw on a `Raster`."""

    def _init_axis(self) -> None:  # the hook by which matplotlib's projections choose their axes
        self.xaxis, self.yaxis = _Horizontal(self, clear=False), _Vertical(self, clear=False)
        for side, spine in self.spines.items():
            spine.register_axis(self.yaxis if side in ("left", "right") else self.xaxis)

    def clear(self) -> None:
        super().clear()
        for spine in self.spines.values():
            spine.set_position(("outward", 0))  # which the first tick would have done
