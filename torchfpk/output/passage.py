"""The figure of a first passage."""

import numpy as np
from matplotlib.axes import Axes

from torchfpk.output.captions import panels_for
from torchfpk.output.sheet import PLAIN, Sheet, colours, log_axis, time_label
from torchfpk.result.passage import Probabilities

_MOST = 8  # curves in a panel
_LEGIBLE = 0.01  # the least probability that a linear axis tells from zero
_LIMITS = ("probability", "lower", "upper")
_NOTE = (
    "Bands and bars are 95% intervals. A curve is left out where it is zero. Where no path reached "
    "a level, a triangle marks the upper limit against level."
)


def figure(passage: Probabilities) -> Sheet:
    """The probability against the time and against the level, and the survival against the time."""
    dataset, of = passage.dataset.sortby("level"), _short(passage.of)
    levels, times, dense = (dataset[name].values for name in ("level", "time", "dense_time"))
    thinned = max(len(levels), len(times)) > _MOST
    notes = [_NOTE + f" At most {_MOST} curves are shown in a panel." * thinned]
    alert = "Read the warnings of this run." if passage.warnings else ""
    panels = panels_for(passage, "passage", (1, 3), (3.0, 2.8), alert=alert, notes=notes)
    reached = f"P({of} has reached the level)"
    over_time = panels.add(0, 0, "t", reached, "probability against time")
    over_level = panels.add(0, 1, f"level of {of}", reached, "probability against level")
    survival = panels.add(0, 2, "t", "1 - P", "survival")

    curves = np.array([dataset[f"dense_{name}"].values for name in _LIMITS])
    for index, colour in _chosen(len(levels)):
        label = f"level {levels[index]:.6g}"
        _curve(over_time, dense, curves[..., index], colour, label)
        _curve(survival, dense, 1 - curves[[0, 2, 1], :, index], colour, label)
    for axes in (over_time, survival):
        axes.set_xlim(0, times[-1])

    points = np.array([dataset[name].values for name in _LIMITS])
    for index, colour in _chosen(len(times)):
        value, lower, upper = points[:, index]
        seen, label = value > 0, time_label(times[index])
        over_level.plot(levels[seen], value[seen], "o-", color=colour, ms=3, lw=1.4, label=label)
        over_level.vlines(levels[seen], lower[seen], upper[seen], color=colour, linewidth=1)
        over_level.plot(levels[~seen], upper[~seen], "v", color=colour, ms=4, fillstyle="none")

    # Every curve in time rises from nothing, so only its end says which axis it needs.
    value, _, upper = points
    lowest = np.min(np.where(value > 0, value, upper))
    _scale(over_time, value[-1], _least(value[-1], upper.max()) / 300, upper.max())
    _scale(over_level, value, lowest / 5, upper.max())
    _scale(survival, 1 - curves[0], _least(1 - curves[0], 1) / 5, 1)
    return panels.sheet


def _curve(axes: Axes, time: np.ndarray, limits: np.ndarray, colour: str, label: str) -> None:
    """A probability with its band, where it is not zero. `limits` is (3, times), as `_LIMITS`."""
    seen = limits[0] > 0
    value, lower, upper = limits[:, seen]
    axes.plot(time[seen], value, color=colour, linewidth=1.4, label=label)
    axes.fill_between(time[seen], lower, upper, color=colour, alpha=0.2, lw=0)


def _least(values: np.ndarray, highest: float) -> float:
    """The smallest value above zero, or `highest` if there is none."""
    return values[values > 0].min(initial=highest)


def _scale(axes: Axes, values: np.ndarray, floor: float, highest: float) -> None:
    """A linear axis if the values can be read on it, or else a log axis down to `floor`."""
    if _least(values, highest) < _LEGIBLE:
        log_axis(axes, max(floor, 1e-20), min(3 * highest, 1.3))
    else:
        axes.set_ylim(-0.03 * highest, 1.03 * highest)
    for text in axes.legend(loc="best", fontsize=7.5).get_texts():
        text.set(**PLAIN)


def _chosen(count: int) -> list[tuple[int, str]]:
    """An even choice of curves that includes the last, each with its colour."""
    indices = np.linspace(count - 1, 0, min(count, _MOST)).round().astype(int)[::-1].tolist()
    return list(zip(indices, colours(len(indices)), strict=True))


def _short(expression: str) -> str:
    expression = " ".join(expression.split())
    return expression if len(expression) <= 22 else f"{expression[:21]}…"
