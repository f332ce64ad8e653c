"""The figures of a fit: the record beside the model, and the innovations."""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.special import ndtri

from torchfpk.output.captions import panels_for
from torchfpk.output.sheet import COLOURS, Sheet, log_ticks
from torchfpk.result.fit import CURVES, FittedValues
from torchfpk.result.run import record

_STATES, _POINTS, _LAGS = 4, 5000, 50  # that are drawn
_SIZE = (3.0, 2.1)
_BAND = "0.85"


def comparison(fit: FittedValues) -> Sheet:
    """For each observed state, its record, and its spectrum and histogram beside the model's."""
    dataset, states = fit.dataset, _observed(fit)
    compared = any(f"spectrum_{state}" in dataset for state in states)
    notes = ["No record was simulated from the fitted model, so its curves are left out."]
    legend: list[Artist] = [Line2D([], [], color=COLOURS[0], label="record")]
    if compared:
        notes = [
            "The curves are of the longest record's beginning, and of records simulated at its "
            "times. The band holds 90% of those."
        ]
        legend += [
            Line2D([], [], color="black", label="fitted model"),
            Patch(color=_BAND, label="90%"),
        ]
    shape, size = (len(states), 3 if compared else 1), _SIZE if compared else (6.4, 2.1)
    panels = panels_for(fit, "fit", shape, size, notes=notes, legend=legend)
    longest = np.bincount(dataset["observation_record"].values).argmax()
    for row, (state, name) in enumerate(states.items()):
        own = dataset["observation_state"].values == state
        owners = dataset["observation_record"].values
        own &= owners == (longest if (owners[own] == longest).any() else owners[own][0])
        times, values = (dataset[key].values[own] for key in ("observation_time", "observed"))
        panels.add(row, 0, "t", name).plot(times, values, color=COLOURS[0], linewidth=0.6)
        if f"spectrum_{state}" in dataset:
            axes = panels.add(row, 1, "frequency, in cycles per unit of t", "one-sided spectrum")
            _beside(axes, dataset, "spectrum", state)
            axes.set(xscale="log", yscale="log")
            log_ticks(axes.xaxis)
            log_ticks(axes.yaxis)
            _beside(panels.add(row, 2, name, "histogram"), dataset, "histogram", state)
    return panels.sheet


def _beside(axes: Axes, dataset: xr.Dataset, kind: str, state: int) -> None:
    x = dataset[f"{CURVES[kind]}_{state}"].values
    lower, mean, upper = dataset[f"model_{kind}_{state}"].values
    axes.fill_between(x, lower, upper, color=_BAND, linewidth=0)
    axes.plot(x, mean, color="black", linewidth=1)
    axes.plot(x, dataset[f"{kind}_{state}"].values, color=COLOURS[0], linewidth=1.2)


def innovations(fit: FittedValues) -> Sheet:
    """For each observed state, its innovations, their autocorrelation and their quantiles."""
    dataset, states = fit.dataset, _observed(fit)
    notes = [
        "An innovation is an observation less its forecast from those before, in standard "
        "deviations. If the model is right they are independent and normal, and a band holds 95%."
    ]
    panels = panels_for(fit, "innovations", (len(states), 3), _SIZE, notes=notes)
    every = dataset["innovation"].values / np.sqrt(dataset["innovation_variance"].values)
    for row, (state, name) in enumerate(states.items()):
        own = dataset["observation_state"].values == state
        z, thinned = every[own], slice(None, None, 1 + own.sum() // _POINTS)
        axes = panels.add(row, 0, "t", f"innovation of {name}")
        axes.axhspan(-1.96, 1.96, color=_BAND, linewidth=0)
        axes.plot(
            dataset["observation_time"].values[own][thinned],
            z[thinned],
            ".",
            color=COLOURS[0],
            markersize=1.5,
        )

        axes, lags = (
            panels.add(row, 1, "lag, in observations", "autocorrelation"),
            np.arange(1, min(_LAGS, len(z) // 2) + 1),
        )
        axes.axhspan(*np.array([-1.96, 1.96]) / np.sqrt(len(z)), color=_BAND, linewidth=0)
        axes.vlines(lags, 0, [z[lag:] @ z[:-lag] / (z @ z) for lag in lags], color=COLOURS[0])

        axes, normal = (
            panels.add(row, 2, "normal quantile", "quantile"),
            ndtri((np.arange(len(z)) + 0.5) / len(z)),
        )
        shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 300)))
        axes.plot(normal[[0, -1]], normal[[0, -1]], color="black", linewidth=1)
        axes.plot(normal[shown], np.sort(z)[shown], ".", color=COLOURS[0], markersize=2.5)
    return panels.sheet


def _observed(fit: FittedValues) -> dict[int, str]:
    names = record(fit.dataset, "states")
    states = np.unique(fit.dataset["observation_state"].values)[:_STATES]
    return {state: names[state] for state in states.tolist()}
