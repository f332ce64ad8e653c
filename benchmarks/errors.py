"""Whether a run's stated error is true, and whether a tolerance is met, over many systems.

Errors are net: the reference's own sampling noise is taken out in quadrature. The reference has
half of Monte Carlo's usual step, so that its bias is well below the tolerances.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.bench import NONLINEAR, Bench
from torchfpk.comparison.case import Case, Trial
from torchfpk.comparison.table import Row
from torchfpk.comparison.trials import attempt, known_methods, read_methods
from torchfpk.model import Model
from torchfpk.references.metrics import marginal, pooled

_BUNDLED = (
    "linear",
    *NONLINEAR,
    "strong_memory",
    "light_damping",
    "periodic_forcing",
    "two_noises",
    "fitzhugh_nagumo",
    "parametric",
)
_COMPARED = 8  # of those; the first is linear, where the estimators agree


def audit(bench: Bench) -> Iterator[Row]:
    """The audit's estimates beside the truth, with both estimators at their defaults."""
    for case in _cases(bench):
        for estimator in ("dlm", "neural"):
            trials = [case.trial(estimator=estimator, seed=s, audit=True) for s in bench.seeds]
            true = np.array([net_l1(case, trial) for trial in trials])
            stated = np.array([_stated(trial, "l1") for trial in trials])
            silent = [trial.solution and not trial.warnings for trial in trials]
            yield {
                "model": case.model.name,
                "estimator": estimator,
                "L1": float(np.median(true.max(1))),
                "stated": float(np.median(stated.max(1))),
                "snapshots": true.size,
                "within 30% or 0.01": int(
                    (np.abs(stated - true) <= np.maximum(0.3 * true, 0.01)).sum()
                ),
                "largest silent L1": float(true[np.array(silent, bool)].max(initial=0)),
                "runs": len(trials),
                "tail_depth overstated": sum(_overstates(case, trial) for trial in trials),
            }


def estimators(bench: Bench) -> Iterator[Row]:
    """L1 / tail error of every method of `compare` on the same paths: medians over the seeds."""
    for case in islice(_cases(bench), 0 if bench.model else 1, _COMPARED):
        row: Row = {"model": case.model.name}
        for label, method in read_methods(known_methods(), case.settings).items():
            trials = [attempt(case, method, bench.settings.samples, seed) for seed in bench.seeds]
            l1, tail = np.median([(net_l1(case, t).max(), t.worst("tail")) for t in trials], axis=0)
            row[label] = f"{l1:.2g} / {tail:.2g}"
        yield row


def convergence(bench: Bench) -> Iterator[Row]:
    """The uncorrected network's error with 2000 paths and with 50,000."""
    for case in _cases(bench):
        row: Row = {"model": case.model.name}
        for samples in (2000, 50_000):
            trials = (case.trial(estimator="neural", samples=samples, seed=s) for s in bench.seeds)
            row[f"L1, {samples}"] = float(np.median([net_l1(case, t).max() for t in trials]))
        yield row


def tolerance(bench: Bench) -> Iterator[Row]:
    """What `estimator=neural tolerance=0.01` delivers, or the tolerance that is given."""
    wanted = bench.settings.tolerance or 0.01
    for case in _cases(bench):
        for seed in bench.seeds:
            trial = case.trial(estimator="neural", tolerance=wanted, seed=seed)
            assert trial.solution
            yield {
                "model": case.model.name,
                "seed": seed,
                "L1": float(net_l1(case, trial).max()),
                "stated": max(_stated(trial, "l1")),
                "tail": trial.worst("tail"),
                "seconds": trial.seconds,
                **{key: trial.solution.statistics[key] for key in ("density_paths", "method")},
            }


def net_l1(case: Case, trial: Trial) -> np.ndarray:
    """At each snapshot."""
    reference = case.reference
    noise = [np.sqrt(2 / np.pi * pooled(cells)).sum() for cells in reference.cells]
    variance = np.square(noise) / reference.samples if reference.samples else 0
    return np.sqrt((np.square(trial.errors["l1"]) - variance).clip(0))


def _cases(bench: Bench) -> Iterator[Case]:
    """The bundled models of two states, and systems that no default was chosen on."""
    files = [] if bench.model else sorted((Path(__file__).parent / "systems").glob("*.yaml"))
    for model in (*bench.models(*_BUNDLED), *map(Model.from_file, files)):
        step = model.problem.snapshots[-1] / bench.case(model).reference_steps / 2
        reference = replace(bench.settings.reference, dt=bench.settings.reference.dt or step)
        yield Case(model, replace(bench.settings, reference=reference), bench.cache)


def _stated(trial: Trial, key: str) -> list[float]:
    """A snapshot that was not reached has no bound on its error."""
    found = trial.solution.estimated_errors.get(key, []) if trial.solution else []
    return found + [np.inf] * (len(trial.errors["l1"]) - len(found))


def _overstates(case: Case, trial: Trial) -> bool:
    """Whether some tail is off by more than a factor of 2 above its stated depth."""
    depths = _stated(trial, "tail_depth")
    for found, expected, depth in zip(trial.cells, case.reference.cells, depths, strict=False):
        for axis, way in np.ndindex(found.ndim, 2):
            ours, true = (marginal(p, axis)[:: 1 - 2 * way].cumsum() for p in (found, expected))
            if ((true >= depth) & ((ours > 2 * true) | (true > 2 * ours))).any():
                return True
    return False
