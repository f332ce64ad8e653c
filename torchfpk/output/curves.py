"""Figures of curves: marginal densities, moments and exceedance probabilities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from torchfpk.output.captions import escape_notes, nodes, panels_for, reference_label
from torchfpk.output.sheet import COLOURS, Sheet, colours, legend_above, log_axis, time_label
from torchfpk.result.band import student_band
from torchfpk.result.depth import dense_depths, snapshot_depths
from torchfpk.result.marginal import Marginal
from torchfpk.result.quantities import Quantities
from torchfpk.result.run import record, snapshot_rows, stored
from torchfpk.solution import MOMENTS

_DECADES = 8  # shown on a log axis, unless the verified tail is deeper
_MOMENT_LABELS = ("mean", "standard deviation", "skewness", "kurtosis")
_TAILS = np.array([1e-1, 1e-2, 1e-3])
_NEGATIVE_NOTE = "Crosses on a log axis mark negative values, drawn at their magnitude."
_BAND_NOTE = "Bands: pointwise 95% interval for the mean of {} replicates. They leave out bias."
_UNAUDITED_NOTE = "The tails were not verified: this run had no audit."
_UNVERIFIED = "beyond where the audit shows the tail's probability to be within a factor of 2"
_CIRCLES: dict[str, Any] = {"ls": "none", "marker": "o", "ms": 3, "mfc": "none", "mew": 0.7}
_DASHES: dict[str, Any] = {"color": "black", "ls": "--", "lw": 1}
_DOTS: dict[str, Any] = {"color": COLOURS[1], "ls": ":", "lw": 1.2}


def marginals(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """Each marginal on linear and log axes, a colour per snapshot."""
    data, grid, reference = result.dataset, nodes(result), reference_label(result)
    rows, depths = snapshot_rows(data)[list(shown)].tolist(), snapshot_depths(data)
    laws = [Marginal.of(data, i).at(rows) for i in range(len(grid))]
    floors = [(np.abs(law.densities).max() or 1) * _floor(depths) for law in laws]
    if any((law.densities < -floor).any() for law, floor in zip(laws, floors, strict=True)):
        notes = [*notes, _NEGATIVE_NOTE]
    notes = [
        *notes,
        _UNAUDITED_NOTE if depths is None else f"Dotted: {_UNVERIFIED}.",
        *_band_notes(result),
        *escape_notes(result, "It is not in these densities."),
    ]
    palette = colours(len(shown))
    legend: list[Artist] = [
        Line2D([], [], color=colour, label=time_label(time))
        for time, colour in zip(result.times[list(shown)], palette, strict=True)
    ]
    if reference:
        legend.append(Line2D([], [], color="0.2", label=reference, **_CIRCLES))
    shape = (len(grid), 2)
    panels = panels_for(result, "marginals", shape, (3.3, 2.1), notes=notes, legend=legend)
    for i, (name, law) in enumerate(zip(result.names, laws, strict=True)):
        bands, tail_probability = (
            _limits(result, f"marginal_{i + 1}"),
            law.tail_probability(law.nodes),
        )
        for log in range(2):
            place = (log, i) if len(grid) == 2 else (0, log)
            axes = panels.add(*place, name, f"p({name})")
            axes.set_xlim(*law.ends)
            if log:
                log_axis(axes, floors[i], 3 * floors[i] / _floor(depths))
            for n, (k, colour) in enumerate(zip(shown, palette, strict=True)):
                band = None if bands is None else bands[:, rows[n]]
                verified = None if depths is None or not log else tail_probability[n] >= depths[k]
                _curve(axes, law.nodes, law.densities[n], band, colour, verified)
                if reference:
                    _reference_marginal(axes, grid, data["reference_pdf"].values[k], i, colour)
    return panels.sheet


def moments(result: Quantities) -> Sheet:
    """Four moments of each state over time, beside those of the paths and the reference."""
    data, reference = result.dataset.variables, reference_label(result)
    overlays = {"path": ("sampled paths", _DOTS)}
    if reference:
        overlays["reference"] = (reference, _DASHES)
    legend: list[Artist] = [Line2D([], [], color=COLOURS[0], label="density")]
    legend += [Line2D([], [], label=label, **style) for label, style in overlays.values()]
    if notes := _band_notes(result):
        legend.append(Patch(color=COLOURS[0], alpha=0.25, lw=0, label="95% band"))
    notes += escape_notes(result, "The moments are those of the rest.")
    for name in record(result.dataset, "periodic") or ():
        notes.append(f"The moments of {name} are those of its value within the period.")
    shape = (len(result.names), 4)
    panels = panels_for(result, "moments", shape, (2.1, 1.7), notes=notes, legend=legend)
    time = data["dense_time"].values
    for i, name in enumerate(result.names):
        spread = np.nan_to_num(data["std"].values[:, i]).max()
        for column, (moment, label) in enumerate(zip(MOMENTS, _MOMENT_LABELS, strict=True)):
            axes = panels.add(i, column, "t", "", f"{label} of {name}")
            axes.set_xlim(time[0], time[-1])
            bands = _limits(result, moment)
            band = None if bands is None else bands[..., i]
            _curve(axes, time, data[moment].values[:, i], band, COLOURS[0])
            for source, (_, style) in overlays.items():
                other = data[f"{source}_{moment}"]
                axes.plot(data[f"{source}_time"].values, other.values[:, i], **style)
            # A moment that is constant must not show its round-off as a trend.
            low, high = axes.get_ylim()
            margin = max(0, 0.05 * (spread if column < 2 else 1.0) - (high - low)) / 2
            axes.set_ylim(low - margin, high + margin)
    return panels.sheet


def exceedance(result: Quantities) -> Sheet:
    """P(|x| > a) over time for each state, at three levels in the tail."""
    time, depths = result.dataset["dense_time"].values, dense_depths(result.dataset)
    laws = [Marginal.of(result.dataset, i) for i in range(len(result.names))]
    levels = [_levels(law) for law in laws]
    curves = [law.exceedance(at, "both") for law, at in zip(laws, levels, strict=True)]
    floor = _floor(depths)
    notes = [_NEGATIVE_NOTE] if any((curve < -floor).any() for curve in curves) else []
    notes.append(_UNAUDITED_NOTE if depths is None else f"Grey: {_UNVERIFIED}.")
    notes += _band_notes(result) + escape_notes(result, "It counts as beyond every level.")
    panels = panels_for(result, "exceedance", (1, len(laws)), (3.3, 2.4), notes=notes)
    for i, (name, law) in enumerate(zip(result.names, laws, strict=True)):
        axes = panels.add(0, i, "t", f"P(|{name}| > a)")
        axes.set_xlim(time[0], time[-1])
        log_axis(axes, floor, 1.5)
        if depths is not None:
            limit = _without_spikes(depths)
            axes.fill_between(time, floor, limit, fc="0.92", ec="0.6", lw=0.6, step="mid")
        each = [one.exceedance(levels[i], "both") for one in law.replicates]
        bands = student_band(curves[i], np.array(each)) if each else None
        legend = []
        for k, (level, colour) in enumerate(zip(levels[i], COLOURS, strict=False)):
            _curve(axes, time, curves[i][:, k], None if bands is None else bands[..., k], colour)
            legend.append(Line2D([], [], color=colour, label=f"a = {level:.9g}"))
        legend_above(axes, legend)
    return panels.sheet


def _levels(law: Marginal) -> np.ndarray:
    """Round levels that |state| passes with probabilities near 0.1, 0.01 and 0.001 at the end.

    They are chosen for the mass that has not escaped, and lie inside the box.
    """
    last, (low, high) = law.at([-1]), law.ends
    step = 10 ** np.floor(np.log10((high - low) / 40))
    nearest, furthest = max(low, -high, 0), max(-low, high)
    levels = step * np.arange(np.floor(nearest / step) + 1, np.ceil(furthest / step))
    left = last.exceedance(levels, "both")[0] - last.escaped.sum()
    logs = np.log(np.maximum(left, 1e-300))
    return np.unique(levels[np.abs(logs - np.log(_TAILS)[:, None]).argmin(axis=1)])


def _without_spikes(depths: np.ndarray) -> np.ndarray:
    """A snapshot that is deeper than both its neighbours would show as a hairline."""
    padded = np.pad(depths, 1, "reflect")
    return np.maximum(depths, np.minimum(padded[:-2], padded[2:]))


def _floor(depths: np.ndarray | None) -> float:
    """The bottom of a log axis, as a share of its top."""
    return min(10.0**-_DECADES, 1 if depths is None else depths.min() / 100)


def _curve(
    axes: Axes,
    x: np.ndarray,
    y: np.ndarray,
    band: np.ndarray | None,
    colour: Any,
    verified: np.ndarray | None = None,
) -> None:
    """A line with its band, dotted where not verified. On a log axis, negatives become crosses."""
    log = axes.get_yscale() == "log"
    drawn = np.where(y > 0, y, np.nan) if log else y
    axes.plot(x, drawn if verified is None else np.where(verified, drawn, np.nan), c=colour, lw=1.4)
    if verified is not None:
        joined = np.convolve(~verified, np.ones(3), "same") > 0
        axes.plot(x, np.where(joined, drawn, np.nan), color=colour, lw=1.1, ls=":")
    if log and (y < 0).any():
        axes.plot(x[y < 0], -y[y < 0], "x", color=colour, ms=3.5, mew=0.8)
    if band is not None:
        lower, upper = np.maximum(band, axes.get_ylim()[0] / 10) if log else band
        axes.fill_between(x, lower, upper, color=colour, alpha=0.25, lw=0)


def _reference_marginal(
    axes: Axes, grid: Sequence[np.ndarray], pdf: np.ndarray, i: int, colour: Any
) -> None:
    """The reference's marginal."""
    expected = pdf if len(grid) == 1 else pdf.sum(axis=1 - i) * np.diff(grid[1 - i]).mean()
    expected = np.where(expected > 0, expected, np.nan)
    every = max(1, len(expected) // 40)
    axes.plot(grid[i][::every], expected[::every], color=colour, **_CIRCLES)


def _limits(result: Quantities, name: str) -> np.ndarray | None:
    """The band of a stored variable, (2, ...), if there are replicates."""
    limits = [stored(result.dataset, f"{name}_{side}") for side in ("lower", "upper")]
    return None if limits[0] is None else np.array(limits)


def _band_notes(result: Quantities) -> list[str]:
    means = stored(result.dataset, "replicate_mean")
    return [] if means is None else [_BAND_NOTE.format(len(means))]
