"""Drawing a sheet to a PNG file quickly.

Most of matplotlib's time goes on `Tick` objects, each of which is three lines and two texts. A
`Panel` makes none until something asks for one, and on a `Raster` it draws its marks and numbers
without them. On any other renderer, as under `savefig`, it is an ordinary Axes.
"""

import math
import struct
import zlib
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis, YAxis
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.transforms import IdentityTransform
from PIL import Image

NUMBER_SIZE, TICK_LENGTH, TICK_PAD = 8, 3, 2  # points
_TICK_LISTS = ("majorTicks", "minorTicks")
_ASCENT = 0.76  # of a digit, in units of the font's size
_INCH = 0.0254  # metres


class Raster(RendererAgg):
    """The renderer on which panels take their short cut."""

    def __init__(self, width: int, height: int, dpi: float) -> None:
        super().__init__(width, height, dpi)
        self._stamps: dict[str, np.ndarray] = {}

    def stamp(self, number: str) -> np.ndarray:
        """A tick's number as RGBA rows from the bottom up, with the digits in the middle."""
        if number not in self._stamps:
            font, size = FontProperties(size=NUMBER_SIZE), self.points_to_pixels(NUMBER_SIZE)
            width = self.get_text_width_height_descent(number, font, False)[0]
            scrap = RendererAgg(math.ceil(width) + 2, math.ceil(1.5 * size), self.dpi)
            baseline = round((scrap.height + _ASCENT * size) / 2)
            scrap.draw_text(scrap.new_gc(), 0, baseline, number, font, 0)
            self._stamps[number] = np.array(scrap.buffer_rgba())[::-1].copy()
        return self._stamps[number]

    def png(self) -> bytes:
        """What has been drawn.

        Pillow tries every filter on every row, and takes three times as long for the same size.
        Here each row is stored as its difference from the one above, which is PNG's filter 2.
        """
        picture = Image.fromarray(np.asarray(self.buffer_rgba())).convert("RGB")
        pixels = np.asarray(picture).reshape(picture.height, -1)
        rows = np.full((picture.height, 1 + pixels.shape[1]), 2, np.uint8)
        rows[0, 1:] = pixels[0]
        np.subtract(pixels[1:], pixels[:-1], out=rows[1:, 1:])
        chunks = (
            b"IHDR" + struct.pack(">2I5B", *picture.size, 8, 2, 0, 0, 0),
            b"pHYs" + struct.pack(">2IB", *[round(self.dpi / _INCH)] * 2, 1),
            b"IDAT" + zlib.compress(rows.data, 1),
            b"IEND",
        )
        return b"\x89PNG\r\n\x1a\n" + b"".join(
            struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
            for chunk in chunks
        )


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

        near, widest = edge + (TICK_LENGTH + TICK_PAD) * outward, 0
        for place, number in zip(places, np.array(numbers)[shown].tolist(), strict=True):
            stamp = renderer.stamp(number)
            height, width = stamp.shape[:2]
            widest = max(widest, width)
            x = near - width * (not right) if vertical else place - width / 2
            middle = place if vertical else near - _ASCENT * NUMBER_SIZE * point / 2
            renderer.draw_image(pen, round(x), round(middle - height / 2), stamp)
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
