"""The estimators side by side, on the same paths."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from torchfpk import estimators
from torchfpk.comparison.case import Case, Trial
from torchfpk.comparison.table import Row, median_and_range
from torchfpk.errors import InputError
from torchfpk.estimators.base import EstimatorOptions
from torchfpk.estimators.neural import NeuralOptions
from torchfpk.settings import Settings
from torchfpk.solution import MOMENTS
from torchfpk.validation import choice

MEASURES = ("l1", "tail", *MOMENTS)
Trials = dict[tuple[str, int], dict[int, Trial]]
"""By method and number of paths, then by seed."""

Method = EstimatorOptions | str
"""An estimator, or the name of a smoother of the paths alone."""

_WITHOUT_EQUATION = ("spline", "kde")


def known_methods() -> list[str]:
    """Our estimators, the blend of DLM with the network, and two smoothers of the paths alone."""
    ours = [name for name in estimators.available() if name != "regressor"]
    return [*ours, "blend", *_WITHOUT_EQUATION]


def label_of(estimator: EstimatorOptions) -> str:
    """Its name among the methods. A user's network stands beside ours, not in its place."""
    own = isinstance(estimator, NeuralOptions) and estimator.network is not None
    return "network" if own else estimator.name


def read_methods(methods: Any, settings: Settings) -> dict[str, Method]:
    """From names, or labels and choices. The settings' estimator goes by its `label_of`."""
    names = [methods] if isinstance(methods, str) else methods
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        methods = {name: name for name in names}
    if not (isinstance(methods, Mapping) and methods):
        raise InputError(
            "methods must be a list of names, or a mapping from labels to estimators such as "
            f'{{"dlm": "dlm", "mine": my_regressor}}, not {methods!r}.'
        )
    if isinstance(name := methods.get("name"), str):
        raise InputError(
            "methods holds the options of one estimator. Give them a label, as in "
            f'{{"mine": {{"name": "{name}", ...}}}}.'
        )
    return {str(label): _method(value, settings) for label, value in methods.items()}


def described(methods: Mapping[str, Method], settings: Settings) -> dict[str, dict[str, Any]]:
    """What each label stands for, as plain data."""
    return {
        label: {"name": method}
        if isinstance(method, str)
        else replace(settings, estimator=method).to_dict()["estimator"]
        for label, method in methods.items()
    }


def _method(value: Any, settings: Settings) -> Method:
    own = settings.estimator
    if isinstance(value, str):
        choice(value, "methods", {*known_methods(), label_of(own)})
        if value in _WITHOUT_EQUATION:
            return value
        if value == "blend":
            ours = own if isinstance(own, NeuralOptions) and own.network is None else None
            return replace(ours or NeuralOptions(), blend=True)
        if value == label_of(own):
            return own
    return replace(settings, estimator=value).estimator


def attempt(case: Case, method: Method, samples: int, seed: int) -> Trial:
    """One method. The same number of paths and the same seed give every method the same paths."""
    if method == "kde":
        return case.kde_trial(samples=samples, seed=seed)
    if method == "spline":
        return case.spline_trial(samples=samples, seed=seed)
    return case.trial(estimator=method, samples=samples, seed=seed)


def compare(
    case: Case,
    methods: Mapping[str, Method],
    counts: Sequence[int],
    seeds: Sequence[int],
    finished: Callable[[Trials, float], None] = lambda trials, done: None,
) -> Trials:
    """Run every combination, and call `finished` after each."""
    trials: Trials = {}
    jobs = list(product(counts, methods, seeds))
    for number, (samples, label, seed) in enumerate(jobs, start=1):
        trial = attempt(case, methods[label], samples, seed)
        trials.setdefault((label, samples), {})[seed] = trial
        finished(trials, number / len(jobs))
    return trials


def detail(case: Case, trials: Trials) -> list[Row]:
    """A row per run and snapshot."""
    return [
        {
            "method": method,
            "samples": samples,
            "seed": seed,
            "time": time,
            **{measure: trial.errors[measure][index] for measure in MEASURES},
            "seconds": trial.seconds,
            "warnings": trial.warnings,
            "coefficient_error": case.coefficient_errors(trial)[index],
        }
        for (method, samples), by_seed in trials.items()
        for seed, trial in by_seed.items()
        for index, time in enumerate(case.problem.snapshots)
    ]


def runs(case: Case, trials: Trials) -> list[dict[str, Any]]:
    """A row per run, with the errors of its worst snapshots."""
    return [
        {
            "method": method,
            "samples": samples,
            "seed": seed,
            **{measure: trial.worst(measure) for measure in MEASURES},
            "coefficient_error": float(np.fmax.reduce(case.coefficient_errors(trial))),
            "seconds": trial.seconds,
            "warnings": trial.warnings,
        }
        for (method, samples), by_seed in trials.items()
        for seed, trial in by_seed.items()
    ]


def overview(rows: Sequence[Mapping[str, Any]]) -> list[Row]:
    """The rows of `runs`, as the median and range over the seeds."""
    groups: dict[tuple[str, int], list[Mapping[str, Any]]] = {}
    for row in rows:
        groups.setdefault((row["method"], row["samples"]), []).append(row)
    return [
        {
            "method": method,
            "samples": samples,
            **{key: median_and_range(row[key] for row in own) for key in (*MEASURES, "seconds")},
            "warned": f"{sum(row['warnings'] > 0 for row in own)} of {len(own)}",
            "coefficient_error": median_and_range(row["coefficient_error"] for row in own),
        }
        for (method, samples), own in groups.items()
    ]
