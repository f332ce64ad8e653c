"""Figures that set methods side by side."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from torchfpk.comparison.case import Case, Trial
from torchfpk.comparison.trials import Trials
from torchfpk.output.sheet import COLOURS, PLAIN, Sheet, time_label
from torchfpk.references.metrics import CELLS, TAIL_PROBABILITY, marginal, resample
from torchfpk.result.atomic import write_file
from torchfpk.solution import Solution

_COLOURS = dict(zip(("dlm", "neural", "blend", "spline"), COLOURS, strict=False)) | {"kde": "0.5"}
_OTHER_COLOURS = (*COLOURS[4:], "C4", "C5", "C8", "k")
_FEWEST = 20  # paths in a cell of the reference, for it to be drawn
_LABELS = {"l1": "L1 error", "tail": "tail error, decades"}


def save(sheet: Sheet, path: Path) -> None:
    write_file(path, sheet.png())


def draw(case: Case, trials: Trials, samples: int, seed: int, folder: Path) -> None:
    """Every figure of a comparison. Those of single runs show one count of paths and one seed."""
    shown = {method: runs[seed] for (method, count), runs in trials.items() if count == samples}
    solutions = {
        method: trial.solution
        for method, trial in shown.items()
        if trial.solution and np.isfinite(np.fmax.reduce(case.coefficient_errors(trial)))
    }
    if solutions:
        save(fields(case, solutions, samples), folder / "fields.png")
    save(marginals(case, shown, samples), folder / "marginals.png")
    curves = error_curves("Error at the worst snapshot", {case.model.name: trials}, False, case)
    save(curves, folder / "error_against_paths.png")


def _colours(methods: Iterable[str]) -> dict[str, str]:
    others = cycle(_OTHER_COLOURS)
    return {method: _COLOURS.get(method) or next(others) for method in dict.fromkeys(methods)}


def _legend(axes: Axes) -> None:
    """The labels are set afterwards, since matplotlib drops one that begins with an underscore."""
    lines = list(axes.lines)
    legend = axes.legend(lines, [""] * len(lines), fontsize=8)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), **PLAIN)


def _panels(title: str, rows: int, columns: int) -> tuple[Sheet, np.ndarray]:
    sheet = Sheet(figsize=(3.6 * columns + 0.4, 2.8 * rows + 0.4), dpi=120, layout="constrained")
    sheet.suptitle(title, **PLAIN)
    return sheet, sheet.subplots(rows, columns, squeeze=False)


def fields(case: Case, solutions: Mapping[str, Solution], samples: int) -> Sheet:
    """The coefficients and the density at the last snapshot. A row has one colour scale.

    Only the cells that the reference's paths visit are drawn: elsewhere b has no effect.
    """
    grid, reference, names = case.grid, case.diffusion, next(iter(solutions.values())).names
    counts, truth = reference.counts[-1], reference.field(-1)
    visited = counts >= min(_FEWEST, counts.max() / 10)

    def found(name: str, *entry: int) -> list[np.ndarray | None]:
        return [
            resample(getattr(each.evolution, name)[-1][entry], each.grid, grid)
            for each in solutions.values()
        ]

    rows: dict[str, list[np.ndarray | None]] = {}
    for i, j in np.ndindex(len(names), len(names)):
        if np.nan_to_num(truth[i, j]).any():
            rows[f"b_{i + 1}{j + 1}"] = [truth[i, j], *found("diffusion", i, j)]
    for i in range(len(names)):
        if np.ptp(np.array(found("drift", i)), axis=0).any():
            rows[f"a_{i + 1}"] = [None, *found("drift", i)]
    rows["density"] = [counts / counts.sum() / grid.cell_area, *found("pdf")]
    time = time_label(case.problem.snapshots[-1])
    title = f"{case.model.name} at {time}, from {samples:,} paths"
    sheet, panels = _panels(title, len(rows), 1 + len(solutions))
    for row, (label, values) in zip(panels, rows.items(), strict=True):
        # A few wild cells are not to set the scale.
        ends = [np.quantile(each[visited], [0.005, 0.995]) for each in values if each is not None]
        scale = Normalize(np.min(ends), np.max(ends))
        for axes, method, field in zip(row, ["reference", *solutions], values, strict=True):
            if field is None:
                axes.set_axis_off()
                continue
            axes.set_title(f"{label}, {method}", size=10, **PLAIN)
            axes.set_xlabel(names[0], **PLAIN)
            shown = np.where(visited, field, np.nan)
            if len(names) == 1:
                axes.plot(grid.axes[0], shown)
                axes.sharey(row[-1])
            else:
                axes.pcolormesh(*grid.axes, shown.T, norm=scale)
                axes.set_ylabel(names[1], **PLAIN)
        if len(names) == 2:
            sheet.colorbar(row[-1].collections[0], ax=row, extend="both")
    return sheet


def marginals(case: Case, trials: Mapping[str, Trial], samples: int) -> Sheet:
    """The marginals at each snapshot on a log axis, as means over cells."""
    problem = case.problem
    title = f"{case.model.name}: marginals from {samples:,} paths (a gap is a value of 0 or less)"
    snapshots = list(enumerate(problem.snapshots))[-6:]
    sheet, panels = _panels(title, len(case.grid.points), max(len(snapshots), 2))
    colours = _colours(trials)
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
                    axes.plot(centres, found, color=colours[method], label=method, lw=1.2)
            axes.set_yscale("log", nonpositive="mask")
            axes.set_ylim(TAIL_PROBABILITY / width / 30, 3 * expected.max())
            axes.set_xlabel(problem.system.names[problem.views[0].observed[axis]], **PLAIN)
            axes.set_title(time_label(time), size=10)
    _legend(panels[0, 0])
    return sheet


def error_curves(
    title: str, cases: Mapping[str, Trials], against_time: bool, judge: Case | None = None
) -> Sheet:
    """Errors against paths or seconds: the median over the seeds, and their range.

    With a `judge`, the error of the coefficients is among them.
    """
    side_by_side = len(cases) == 1
    labels = _LABELS | ({"coefficient_error": "coefficient error"} if judge else {})

    def worst(trial: Trial, measure: str) -> float:
        if judge and measure not in _LABELS:
            return float(np.fmax.reduce(judge.coefficient_errors(trial)))
        return trial.worst(measure)

    shape = (1, len(labels)) if side_by_side else (len(labels), len(cases))
    sheet, panels = _panels(title, *shape)
    for own, (name, trials) in zip(
        panels if side_by_side else panels.T, cases.items(), strict=True
    ):
        for axes, measure in zip(own, labels, strict=True):
            drawn = False
            for method, colour in _colours(method for method, _ in trials).items():
                runs = {n: list(t.values()) for (m, n), t in trials.items() if m == method}
                seconds = [np.median([trial.seconds for trial in each]) for each in runs.values()]
                errors = np.array([[worst(t, measure) for t in each] for each in runs.values()])
                if (np.isfinite(errors) & (errors > 0)).any():
                    _curve(axes, seconds if against_time else list(runs), errors, method, colour)
                    drawn = True
            axes.set(xscale="log", yscale="log", ylabel=labels[measure], visible=drawn)
            axes.set_xlabel("seconds" if against_time else "paths")
            if not against_time:
                counts = sorted({count for _, count in trials})
                axes.set_xticks(counts, [f"{count:,}" for count in counts])
                axes.set_xticks([], minor=True)
            axes.set_title(name, size=10, **PLAIN)
            axes.grid(alpha=0.3, which="both", lw=0.4)
    if panels[0, 0].lines:
        _legend(panels[0, 0])
    return sheet


def _curve(axes: Axes, x: Sequence[float], errors: np.ndarray, method: str, colour: str) -> None:
    axes.plot(x, np.median(errors, axis=1), "o-", color=colour, label=method, markersize=4)
    axes.vlines(x, errors.min(1), errors.max(1), color=colour, alpha=0.5)
