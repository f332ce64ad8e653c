"""The figure of a model's inputs, on which a wrong unit is seen at once."""

import math
import textwrap

import numpy as np

from torchfpk.output.captions import panels_for, rows_and_columns
from torchfpk.output.sheet import COLOURS, Sheet, log_axis, log_ticks
from torchfpk.result.run import Run, record

_MOST = 12  # panels
_DECADES = 6
_NOTE = (
    "Spectra are one-sided and per Hz (cycles per unit of the model's time), whatever form they "
    "were given in. The area under each is its variance."
)


def spectra(run: Run) -> Sheet:
    """A panel for each noise and each signal of the run's model."""
    from torchfpk.model.noises import summarize  # slow to import, and often not needed

    model = record(run.dataset, "model")
    noises, signals = summarize(model), list((model.get("signals") or {}).items())
    count = len(noises) + len(signals)
    notes = [_NOTE] + [f"The first {_MOST} of {count} are shown."] * (count > _MOST)
    shape = rows_and_columns(min(count, _MOST))
    panels = panels_for(run, "noise", shape, (3.3, 2), alert="", notes=notes)
    places = iter(np.ndindex(shape))
    for k, (noise, (row, column)) in enumerate(zip(noises, places, strict=False), start=1):
        title = textwrap.shorten(f"noise {k}: {noise.label}", 48, placeholder=" …")
        axes = panels.add(row, column, "frequency, Hz", "spectral density, per Hz", title)
        axes.plot(noise.frequencies, noise.density, color=COLOURS[0], lw=1.4)
        top = noise.density.max()
        if noise.logarithmic:
            axes.set_xscale("log")
            log_ticks(axes.xaxis)
            log_axis(axes, max(noise.density.min() / 10, top * 10.0**-_DECADES), 30 * top)
        else:
            axes.set_ylim(0, 1.3 * top)
        axes.set_xlim(noise.frequencies[0] * noise.logarithmic, noise.frequencies[-1])
        facts = f"standard deviation {noise.std:.4g}"
        facts = facts if math.isfinite(noise.std) else "infinite variance"
        facts += f"\npeak period {1 / noise.peak:.3g}" if noise.peak else ""
        axes.text(0.97, 0.96, facts, size=8.5, ha="right", va="top", transform=axes.transAxes)
    for (name, signal), (row, column) in zip(signals, places, strict=False):
        axes = panels.add(row, column, "t", name, f"signal {name}")
        axes.set_xlim(0, max(model["snapshots"]))
        axes.plot(np.array(signal["times"]), np.array(signal["values"]), color=COLOURS[1], lw=0.7)
    return panels.sheet
