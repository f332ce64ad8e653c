"""The figure of a density's derivatives."""

from collections.abc import Sequence

from matplotlib.lines import Line2D

from torchfpk.output.captions import panels_for
from torchfpk.output.sheet import Sheet, colours, time_label
from torchfpk.result.band import student_band
from torchfpk.result.derivative import Derivative, parameters
from torchfpk.result.marginal import Marginal
from torchfpk.result.quantities import Quantities
from torchfpk.result.run import snapshot_rows

_MOST = 12  # parameters
_NOTE = "Bands: pointwise 95% interval, from the sampling of the paths. They leave out bias."


def marginals(result: Quantities, shown: Sequence[int], notes: list[str]) -> Sheet:
    """A row for each parameter and a column for each state, with a colour per snapshot."""
    data, names, palette = result.dataset, parameters(result.dataset), colours(len(shown))
    notes = [*notes, _NOTE + f" The first {_MOST} parameters are shown." * (len(names) > _MOST)]
    times, rows = result.times[list(shown)], snapshot_rows(data)[list(shown)]
    legend = [
        Line2D([], [], color=c, label=time_label(t)) for t, c in zip(times, palette, strict=True)
    ]
    shape = (len(names[:_MOST]), len(result.names))
    panels = panels_for(result, "sensitivities", shape, (3.3, 1.5), notes=notes, legend=legend)
    for column, state in enumerate(result.names):
        law = Marginal.of(data, column)
        for place, name in enumerate(names[:_MOST]):
            groups = Derivative.of(data, name).stored(f"marginal_{column + 1}").values
            axes = panels.add(place, column, state, "", f"dp({state}) / d{name}")
            axes.set_xlim(*law.ends)
            axes.axhline(0, color="0.7", lw=0.6)
            for row, colour in zip(rows, palette, strict=True):
                mean = groups[:, row].mean(0)
                band = student_band(mean, groups[:, row])
                axes.fill_between(law.nodes, *band, color=colour, alpha=0.25, lw=0)
                axes.plot(law.nodes, mean, color=colour, lw=1.3)
    return panels.sheet
