"""The figure of a first passage."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchfpk.output.captions import panels_for
from torchfpk.output.sheet import PLAIN, Sheet, colours, log_axis, time_label
from torchfpk.result.passage import Probabilities

_MOST = 8  # curves in a panel
_LIMITS = ("probability", "lower", "upper")
_NOTE = (
    "Bands and bars are 95% intervals. Where no path reached a level, no curve is drawn against "
    "time, and a triangle marks the upper limit against level."
)


def figure(passage: Probabilities) -> Sheet:
    """The probability against the time for each level, and against the level for each snapshot."""
    dataset, of = passage.dataset.sortby("level"), _short(passage.of)
    levels, times = dataset["level"].values, dataset["time"].values
    thinned = max(len(levels), len(times)) > _MOST
    notes = [_NOTE + f" At most {_MOST} curves are shown in a panel." * thinned]
    alert = "Read the warnings of this run." if passage.warnings else ""
    panels = panels_for(passage, "passage", (1, 2), (3.6, 3.0), alert=alert, notes=notes)
    over_time = panels.add(0, 0, "t", f"P({of} has reached the level)")
    for index, colour in _chosen(len(levels)):
        value, lower, upper = (dataset[f"dense_{name}"].values[:, index] for name in _LIMITS)
        seen = value > 0
        dense, label = dataset["dense_time"].values[seen], f"level {levels[index]:.6g}"
        over_time.plot(dense, value[seen], color=colour, linewidth=1.4, label=label)
        over_time.fill_between(dense, lower[seen], upper[seen], color=colour, alpha=0.2, lw=0)
    over_time.set_xlim(0, times[-1])

    over_level = panels.add(0, 1, f"level of {of}", "")
    for index, colour in _chosen(len(times)):
        value, lower, upper = (dataset[name].values[index] for name in _LIMITS)
        seen, label = value > 0, time_label(times[index])
        over_level.plot(levels[seen], value[seen], "o-", color=colour, ms=3, lw=1.4, label=label)
        over_level.vlines(levels[seen], lower[seen], upper[seen], color=colour, linewidth=1)
        over_level.plot(levels[~seen], upper[~seen], "v", color=colour, ms=4, fillstyle="none")

    last = dataset.isel(time=-1)
    lowest = float(last["lower"].where(last["probability"] > 0, last["upper"]).min())
    highest = float(dataset["upper"].max())
    for axes, corner in ((over_time, "lower right"), (over_level, "lower left")):
        log_axis(axes, max(lowest / 300, 1e-20), min(3 * highest, 1.3))
        _legend(axes, corner)
    return panels.sheet


def _chosen(count: int) -> list[tuple[int, str]]:
    """An even choice of curves that includes the last, each with its colour."""
    indices = np.linspace(count - 1, 0, min(count, _MOST)).round().astype(int)[::-1].tolist()
    return list(zip(indices, colours(len(indices)), strict=True))


def _legend(axes: Axes, corner: Any) -> None:
    for text in axes.legend(loc=corner, fontsize=7.5, framealpha=0.8, edgecolor="none").get_texts():
        text.set(**PLAIN)


def _short(expression: str) -> str:
    expression = " ".join(expression.split())
    return expression if len(expression) <= 22 else f"{expression[:21]}…"
