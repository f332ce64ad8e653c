"""Figures of curves: marginal densities, moments and exceedance probabilities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from torchfpk.output.fields import nodes
from torchfpk.output.kinds import KINDS
from torchfpk.output.sheet import Panels, Sheet, log_ticks, reference_label, time_label
from torchfpk.result.quantities import Quantities
from torchfpk.solution import MOMENTS

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito
_DECADES = 8  # shown on a log axis
_MOMENT_LABELS = ("mean", "standard deviation", "skewness", "kurtosis")
_TAILS = np.array([5e-2, 5e-3, 5e-4])
_NEGATIVE_NOTE = "Crosses on a log axis mark negative values, drawn at their magnitude."
_BAND_NOTE = "Bands: pointwise 95% interval for the mean of {} replicates. They leave out bias."
_RINGS: dict[str, Any] = {"ls": "none", "marker": "o", "ms": 3, "mfc": "none", "mew": 0.7}
_DASHES: dict[str, Any] = {"color": "black", "ls": "--", "lw": 1}
_DOTS: dict[str, Any] = {"color": _COLOURS[1], "ls": ":", "lw": 1.2}


def marginals(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """Both marginals on linear and log axes, a colour per snapshot."""
    times, grid, reference = result.times[list(shown)], nodes(result), reference_label(result)
    colours = _colours(len(times))
    curves = [np.array([result.marginal(name, time) for time in times]) for name in result.names]
    floors = [np.abs(curve).max() * 10.0**-_DECADES for curve in curves]
    if any((curve < -floor).any() for curve, floor in zip(curves, floors, strict=True)):
        notes = [*notes, _NEGATIVE_NOTE]
    legend: list[Artist] = [
        Line2D([], [], color=colour, label=time_label(time))
        for time, colour in zip(times, colours, strict=True)
    ]
    if reference:
        legend.append(Line2D([], [], color="0.2", label=reference, **_RINGS))
    notes = [*notes, *_band_note(result)]
    panels = Panels(result, KINDS["marginals"], (2, 2), (3.3, 2.1), notes=notes, legend=legend)
    for i, name in enumerate(result.names):
        for row in range(2):
            axes = panels.add(row, i, name, f"p({name})")
            if row:
                _log_axis(axes, floors[i], 3 * np.abs(curves[i]).max())
            for n, (k, colour) in enumerate(zip(shown, colours, strict=True)):
                band = result.marginal(name, times[n], band=True) if _replicates(result) else None
                _curve(axes, grid[i], curves[i][n], band, colour)
                if reference:
                    joint = result.dataset["reference_pdf"].values[k]
                    expected = joint.sum(axis=1 - i) * np.diff(grid[1 - i]).mean()
                    expected = np.where(expected > 0, expected, np.nan)
                    every = max(1, len(expected) // 40)
                    axes.plot(grid[i][::every], expected[::every], color=colour, **_RINGS)
            axes.set_xlim(grid[i][0], grid[i][-1])
    return panels.sheet


def moments(result: Quantities) -> Sheet:
    """Four moments of both states over time, beside those of the paths and the reference."""
    data, reference = result.dataset, reference_label(result)
    overlays = {"path": ("sampled paths", _DOTS)}
    if reference:
        overlays["reference"] = (reference, _DASHES)
    legend: list[Artist] = [Line2D([], [], color=_COLOURS[0], label="density")]
    legend += [Line2D([], [], label=label, **style) for label, style in overlays.values()]
    if _replicates(result):
        legend.append(Patch(color=_COLOURS[0], alpha=0.25, lw=0, label="95% band"))
    notes = _band_note(result)
    panels = Panels(result, KINDS["moments"], (2, 4), (2.1, 1.7), notes=notes, legend=legend)
    time = data["dense_time"].values
    for i, name in enumerate(result.names):
        values = result.moments(name)
        bands = result.moments(name, band=True) if _replicates(result) else {}
        for column, (moment, label) in enumerate(zip(MOMENTS, _MOMENT_LABELS, strict=True)):
            axes = panels.add(i, column, "t", "", f"{label} of {name}")
            _curve(axes, time, values[moment].values, bands.get(moment), _COLOURS[0])
            for source, (_, style) in overlays.items():
                other = data[f"{source}_{moment}"]
                axes.plot(data[f"{source}_time"].values, other.values[:, i], **style)
            axes.set_xlim(time[0], time[-1])
            # A moment that is constant must not show its round-off as a trend.
            scale = float(values["std"].max()) if column < 2 else 1.0
            low, high = axes.get_ylim()
            margin = max(0, 0.05 * scale - (high - low)) / 2
            axes.set_ylim(low - margin, high + margin)
    return panels.sheet


def exceedance(result: Quantities) -> Sheet:
    """P(|x| > a) over time for both states, at three levels in the tail."""
    curves = [result.exceedance(name, _levels(result, name)) for name in result.names]
    floor = 10.0**-_DECADES
    notes = [_NEGATIVE_NOTE] if any((curve < -floor).any() for curve in curves) else []
    notes += _band_note(result)
    panels = Panels(result, KINDS["exceedance"], (1, 2), (3.3, 2.4), notes=notes)
    for i, (name, curve) in enumerate(zip(result.names, curves, strict=True)):
        axes = panels.add(0, i, "t", f"P(|{name}| > a)")
        _log_axis(axes, floor, 1.5)
        time, levels = curve["time"].values, curve["level"].values
        bands = result.exceedance(name, levels, band=True) if _replicates(result) else None
        legend = []
        for k, (level, colour) in enumerate(zip(levels, _COLOURS, strict=False)):
            _curve(axes, time, curve.values[:, k], None if bands is None else bands[..., k], colour)
            legend.append(Line2D([], [], color=colour, label=f"a = {level:.6g}"))
        axes.set_xlim(time[0], time[-1])
        axes.legend(
            handles=legend,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=3,
            fontsize=8.5,
            frameon=False,
            borderaxespad=0,
            handlelength=1.2,
            columnspacing=1,
        )
    return panels.sheet


def _levels(result: Quantities, state: str) -> np.ndarray:
    """Round levels that |state| passes with probabilities near 0.1, 0.01 and 0.001 at the end."""
    grid = nodes(result)[result.names.index(state)]
    quantiles = result.quantile(state, [*_TAILS, *(1 - _TAILS)]).values[-1]
    levels = np.abs(np.nan_to_num(quantiles)).reshape(2, -1).max(axis=0)
    step = 10 ** np.floor(np.log10((grid[-1] - grid[0]) / 40))
    return np.unique(np.minimum(np.round(levels / step) * step, np.abs(grid).max()))


def _curve(axes: Axes, x: np.ndarray, y: np.ndarray, band: Any, colour: Any) -> None:
    """A line with its band. On a log axis, negative values become crosses."""
    log = axes.get_yscale() == "log"
    axes.plot(x, np.where(y > 0, y, np.nan) if log else y, color=colour, lw=1.4)
    if log and (y < 0).any():
        axes.plot(x[y < 0], -y[y < 0], "x", color=colour, ms=3.5, mew=0.8)
    if band is not None:
        lower, upper = np.maximum(band.values, axes.get_ylim()[0] / 10) if log else band.values
        axes.fill_between(x, lower, upper, color=colour, alpha=0.25, lw=0)


def _log_axis(axes: Axes, low: float, high: float) -> None:
    axes.set_yscale("log")
    axes.set_ylim(low, high)
    log_ticks(axes.yaxis)


def _colours(count: int) -> Sequence[Any]:
    if count <= len(_COLOURS):
        return _COLOURS[:count]
    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def _replicates(result: Quantities) -> int:
    stored = result.dataset.data_vars.get("replicate_mean")
    return 0 if stored is None else len(stored)


def _band_note(result: Quantities) -> list[str]:
    return [_BAND_NOTE.format(_replicates(result))] if _replicates(result) else []
