"""The estimators side by side, on the same paths."""

from collections.abc import Callable, Sequence
from itertools import product

from torchfpk import estimators
from torchfpk.comparison.case import Case, Trial
from torchfpk.comparison.table import Row, median_and_range
from torchfpk.solution import MOMENTS

MEASURES = ("l1", "tail", *MOMENTS)
Trials = dict[tuple[str, int], dict[int, Trial]]
"""By method and number of paths, then by seed."""


def known_methods() -> list[str]:
    """Every estimator, the blend of DLM with the network, and two smoothers of the paths alone."""
    return [*estimators.available(), "blend", "spline", "kde"]


def attempt(case: Case, method: str, samples: int, seed: int) -> Trial:
    """One method. The same number of paths and the same seed give every method the same paths."""
    if method == "kde":
        return case.kde_trial(samples=samples, seed=seed)
    if method == "spline":
        return case.spline_trial(samples=samples, seed=seed)
    if method == "blend":
        own = case.settings.to_dict()["estimator"]
        blend = (own if own["name"] == "neural" else {"name": "neural"}) | {"blend": True}
        return case.trial(estimator=blend, samples=samples, seed=seed)
    return case.trial(estimator=method, samples=samples, seed=seed)


def compare(
    case: Case,
    methods: Sequence[str],
    counts: Sequence[int],
    seeds: Sequence[int],
    finished: Callable[[Trials, float], None] = lambda trials, done: None,
) -> Trials:
    """Run every combination, and call `finished` after each."""
    trials: Trials = {}
    jobs = list(product(counts, methods, seeds))
    for number, (samples, method, seed) in enumerate(jobs, start=1):
        trial = attempt(case, method, samples, seed)
        trials.setdefault((method, samples), {})[seed] = trial
        finished(trials, number / len(jobs))
    return trials


def detail(trials: Trials, times: Sequence[float]) -> list[Row]:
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
        }
        for (method, samples), by_seed in trials.items()
        for seed, trial in by_seed.items()
        for index, time in enumerate(times)
    ]


def overview(trials: Trials) -> list[Row]:
    """The worst snapshot of each run, as the median and range over the seeds."""
    return [
        {
            "method": method,
            "samples": samples,
            **{m: median_and_range(trial.worst(m) for trial in runs.values()) for m in MEASURES},
            "seconds": median_and_range(trial.seconds for trial in runs.values()),
            "warned": f"{sum(trial.warnings > 0 for trial in runs.values())} of {len(runs)}",
        }
        for (method, samples), runs in trials.items()
    ]
