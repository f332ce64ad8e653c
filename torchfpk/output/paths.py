"""The figure of sample paths."""

import numpy as np
from matplotlib.axes import Axes

from torchfpk.output.captions import panels_for
from torchfpk.output.sheet import Sheet, colours
from torchfpk.result.paths import StoredPaths
from torchfpk.result.run import record

_PATHS, _STATES = 4, 6  # that are drawn
_BAND_TIMES, _BAND_PATHS = 400, 20_000  # at most
_FEWEST = 20  # paths that make a band


def figure(paths: StoredPaths) -> Sheet:
    """Each state and quantity against the time."""
    names, model = [*paths.names, *paths.quantities], record(paths.dataset, "model")
    observed = [name for view in model["observe"] or () for name in view]
    shown = sorted(list(dict.fromkeys(observed + names))[:_STATES], key=names.index)
    times, rows = np.unique(paths.times.cpu().numpy(), return_index=True)
    samples = paths.states.shape[1]
    banded = samples >= _FEWEST
    notes = [
        f"{min(samples, _PATHS)} of {samples:,} paths."
        + " The band holds the middle 90% of those that are not lost." * banded
        + f" {len(shown)} of {len(names)} states are shown." * (len(shown) < len(names))
    ]
    columns = 1 + (len(shown) > 3)
    shape, size = (-(-len(shown) // columns), columns), (6.4 if columns == 1 else 4.2, 1.7)
    panels = panels_for(paths, "paths", shape, size, notes=notes)
    thinned = np.unique(np.linspace(0, len(times) - 1, _BAND_TIMES).round().astype(int))
    for place, name in enumerate(shown):
        axes, values = panels.add(*divmod(place, columns), "t", name), paths[name].detach()
        if banded:
            _band(axes, times[thinned], values[rows[thinned].tolist(), :_BAND_PATHS].cpu().numpy())
        first = values[:, :_PATHS].cpu().numpy()[rows].T
        for path, colour in zip(first, colours(len(first)), strict=True):
            # An angle that passes the end of its period is not joined to its next value.
            jumps = np.flatnonzero(np.abs(np.diff(np.nan_to_num(path))) > _half(model, name)) + 1
            x, y = (np.insert(each, jumps, np.nan) for each in (times, path))
            axes.plot(x, y, color=colour, linewidth=0.9, marker="." if len(times) < 30 else "")
        axes.margins(x=0.01)
    return panels.sheet


def _half(model: dict, name: str) -> float:
    return model.get("periodic", {}).get(name, np.inf) / 2


def _band(axes: Axes, times: np.ndarray, values: np.ndarray) -> None:
    kept = (row[np.isfinite(row)] for row in values)
    limits = np.array(
        [np.quantile(row, [0.05, 0.95]) if len(row) else [np.nan] * 2 for row in kept]
    )
    axes.fill_between(times, *limits.T, color="0.88", linewidth=0)
