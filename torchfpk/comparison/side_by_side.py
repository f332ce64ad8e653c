"""Figures that set methods side by side."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from torchfpk.comparison.case import Case, Trial
from torchfpk.comparison.trials import Trials
from torchfpk.output.sheet import PLAIN, Sheet, time_label
from torchfpk.references.metrics import CELLS, TAIL_PROBABILITY, marginal
from torchfpk.result.atomic import write_file
from torchfpk.solution import Solution

_COLOURS = {"dlm": "C0", "neural": "C3", "blend": "C2", "spline": "C1", "kde": "0.5"}
_LABELS = {"l1": "L1 error", "tail": "tail error, decades"}


def save(sheet: Sheet, path: Path) -> None:
    write_file(path, sheet.png())


def _panels(title: str, rows: int, columns: int) -> tuple[Sheet, np.ndarray]:
    sheet = Sheet(figsize=(3.6 * columns + 0.4, 2.8 * rows + 0.4), dpi=120, layout="constrained")
    sheet.suptitle(title, **PLAIN)
    return sheet, sheet.subplots(rows, columns, squeeze=False)


def fields(case: Case, solutions: Mapping[str, Solution]) -> Sheet:
    """Each estimator's coefficients at the last snapshot, on common colour scales."""
    first = next(iter(solutions.values()))
    names, time = first.names, first.evolution.times[-1]
    shown: dict[str, list[np.ndarray]] = {}
    for i in range(len(names)):
        drifts = [s.evolution.drift[-1, i] for s in solutions.values()]
        if np.ptp(drifts, axis=0).any():
            shown[f"a_{i + 1}"] = drifts
        for j in range(len(names)):
            diffusions = [s.evolution.diffusion[-1, i, j] for s in solutions.values()]
            if np.any(diffusions):
                shown[f"b_{i + 1}{j + 1}"] = diffusions
    shown["density"] = [s.evolution.pdf[-1] for s in solutions.values()]
    title = f"{case.model.name} at {time_label(time)}"
    sheet, panels = _panels(title, len(shown), len(solutions))
    for row, (label, values) in zip(panels, shown.items(), strict=True):
        low, high = np.min(values), np.max(values)
        for axes, method, field in zip(row, solutions, values, strict=True):
            axes.set_title(f"{label}, {method}", size=10)
            axes.set_xlabel(names[0], **PLAIN)
            if len(names) == 1:
                axes.plot(first.axes[0], field)
                axes.sharey(row[0])
            else:
                axes.pcolormesh(*solutions[method].axes, field.T, vmin=low, vmax=high)
                axes.set_ylabel(names[1], **PLAIN)
        if len(names) == 2:
            sheet.colorbar(row[-1].collections[0], ax=row)
    return sheet


def marginals(case: Case, trials: Mapping[str, Trial], samples: int) -> Sheet:
    """The marginals at each snapshot on a log axis, as means over cells."""
    problem = case.problem
    title = f"{case.model.name}: marginals from {samples:,} paths (a gap is a value of 0 or less)"
    snapshots = list(enumerate(problem.snapshots))[-6:]
    sheet, panels = _panels(title, len(case.grid.points), max(len(snapshots), 2))
    all_edges = case.grid.edges((CELLS,) * len(panels))
    for axis, (row, edges) in enumerate(zip(panels, all_edges, strict=True)):
        centres, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
        for axes in row[len(snapshots) :]:
            axes.remove()
        for axes, (index, time) in zip(row, snapshots, strict=False):
            expected = marginal(case.reference.cells[index], axis) / width
            axes.plot(centres, expected, "k.", markersize=3, label="reference")
            for method, trial in trials.items():
                if index < len(trial.cells):
                    found = marginal(trial.cells[index], axis) / width
                    axes.plot(centres, found, color=_COLOURS.get(method), label=method, lw=1.2)
            axes.set_yscale("log", nonpositive="mask")
            axes.set_ylim(TAIL_PROBABILITY / width / 30, 3 * expected.max())
            axes.set_xlabel(problem.system.names[problem.views[0].observed[axis]], **PLAIN)
            axes.set_title(time_label(time), size=10)
    panels[0, 0].legend(fontsize=8)
    return sheet


def error_curves(title: str, cases: Mapping[str, Trials], against_time: bool) -> Sheet:
    """L1 and tail error against paths or seconds: the median over the seeds, and their range."""
    side_by_side = len(cases) == 1
    sheet, panels = _panels(title, *((1, 2) if side_by_side else (2, len(cases))))
    for pair, (name, trials) in zip(
        panels if side_by_side else panels.T, cases.items(), strict=True
    ):
        for axes, measure in zip(pair, _LABELS, strict=True):
            for method in dict.fromkeys(method for method, _ in trials):
                runs = {n: list(t.values()) for (m, n), t in trials.items() if m == method}
                seconds = [np.median([trial.seconds for trial in each]) for each in runs.values()]
                errors = [[trial.worst(measure) for trial in each] for each in runs.values()]
                _curve(axes, seconds if against_time else list(runs), errors, method)
            axes.set(xscale="log", yscale="log", ylabel=_LABELS[measure])
            axes.set_xlabel("seconds" if against_time else "paths")
            axes.set_title(name, size=10, **PLAIN)
            axes.grid(alpha=0.3, which="both", lw=0.4)
    panels[0, 0].legend(fontsize=8)
    return sheet


def _curve(axes: Axes, x: Sequence[float], errors: list[list[float]], method: str) -> None:
    low, middle, high = (np.array([f(each) for each in errors]) for f in (min, np.median, max))
    (line,) = axes.plot(x, middle, "o-", color=_COLOURS.get(method), label=method, markersize=4)
    axes.vlines(x, low, high, color=line.get_color(), alpha=0.5)
