"""Records simulated from the fitted model, which show its spectrum and the bias of the fit."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchfpk.errors import InputError
from torchfpk.fitting.likelihood import Likelihood
from torchfpk.fitting.records import Record
from torchfpk.fitting.search import Score, inverse, score
from torchfpk.model.equations import mentioned
from torchfpk.model.variation import with_values
from torchfpk.pipeline import simulation
from torchfpk.runtime import monitor
from torchfpk.settings import Settings
from torchfpk.solution import Check

REPLICAS = 24
_LONGEST = 5000  # observations in a simulated record; a longer one is matched by several
_MOST_STEPS = 2e5
_FORGETTING = 100  # observations, in a record that says more of the model than of its start
_EARLY = 8
_BATCH = 128  # paths
_BIAS = 0.5  # in standard errors, beyond what chance explains
_SCATTER = 1.7  # over the standard error; chance gives it once in 100,000 times
_BINS, _BANDS = 40, 48


@dataclass(frozen=True, eq=False)
class Profile:
    """A curve of one state's record, and the middle 90% and the mean of those of the replicas."""

    abscissae: np.ndarray
    record: np.ndarray
    model: np.ndarray  # (3, abscissae): lower, mean, upper


def path_step(likelihood: Likelihood) -> float:
    """Heun's paths must be right within an interval, since the likelihood looks at nothing else."""
    return min(likelihood.scales.usual / 16, likelihood.scales.mean / likelihood.division / 8)


def _longest(likelihood: Likelihood) -> Record:
    return max(likelihood.records, key=lambda record: len(record.times))


def template(likelihood: Likelihood) -> Record:
    """The beginning of the longest record, after t = 0."""
    record = _longest(likelihood).part(slice(_LONGEST))
    record = record.part((record.times > 0) & (record.times <= _MOST_STEPS * path_step(likelihood)))
    if len(np.unique(record.times)) < 2:
        raise InputError("The record is too short, or begins too long after t = 0.")
    return record


def started_like(likelihood: Likelihood, best: Score, like: Record) -> Likelihood:
    """With a model that starts where the record was after its first few observations.

    A wide start often only says that the user does not know it, and paths from there would be
    wilder than the record.
    """
    model, made = likelihood.model, likelihood.other()
    law, fitted = (
        model.problem.system.initial,
        mentioned(model._fields["initial"]) & set(best.ranges),
    )
    if not fitted and len(like.times) >= _FORGETTING and law.covariances.any():
        (early,) = likelihood.other([_longest(likelihood).part(slice(_EARLY))])([best.values])
        belief = early.last[early.weights.argmax()]
        made.model = model.replace(initial={"mean": belief.mean[: model.problem.system.size, 0]})
    return made


def replicas(
    likelihood: Likelihood, best: Score, like: Record, copies: int, seed: int
) -> Iterator[list[Record]]:
    """`REPLICAS` sets of so many records, less those that escape."""
    model, rng = with_values(likelihood.model, best.values), np.random.default_rng(seed)
    errors = likelihood.deviations(model._fields["params"])[like.states]
    times, rows = np.unique(like.times, return_inverse=True)
    sets = min(REPLICAS, max(1, _BATCH // copies))
    order = simulation.Order(sets * copies, times, False)
    given = {"dtype": "float64", "device": "cpu", "paths": {"dt": path_step(likelihood)}}
    with monitor.watching():
        plan = simulation.plan_paths(model.problem, order, Settings.from_dict(given))
        knots = simulation.choose_knots(plan, order)[1]
    for first in range(0, REPLICAS, sets):
        own = replace(plan, settings=replace(plan.settings, seed=int(rng.integers(2**31))))
        with monitor.watching(), own.stage("paths"):
            states = simulation.sample_paths(own, order, knots, own.like("paths", order.samples))[0]
        paths = states.numpy()[rows, :, like.states].T
        for group in np.split(paths, sets)[: REPLICAS - first]:
            noisy = group + errors * rng.standard_normal(group.shape)
            yield [replace(like, values=values) for values in noisy if np.isfinite(values).all()]


def refitted(likelihood: Likelihood, best: Score, records: Sequence[Record]) -> Score | None:
    """The score of other records at the fitted values, from which one step fits them."""
    free = {
        name: r
        for (name, r), held in zip(best.ranges.items(), best.pinned, strict=True)
        if not held
    }
    return score(likelihood.other(records), best.values, free) if records else None


def bias_check(
    steps: Sequence[tuple[np.ndarray, np.ndarray]], errors: dict[str, float]
) -> tuple[dict[str, float], Check]:
    """Each parameter's bias, from the gradient and the information of each replica."""
    if len(steps) < REPLICAS / 2:
        raise InputError("Most of its paths escape, or the filter cannot follow them.")
    errors = {name: error for name, error in errors.items() if not math.isnan(error)}
    gradients, informations = map(np.array, zip(*steps, strict=True))
    covariance = inverse(informations.mean(0))
    shifts = gradients @ covariance
    bias, scatter = shifts.mean(0), shifts.std(0, ddof=1)
    findings, worst = [], 0.0
    for k, (name, error) in enumerate(errors.items()):
        sure = (abs(bias[k]) - 2.5 * scatter[k] / math.sqrt(len(steps))) / error
        worst = max(worst, sure)
        if sure > _BIAS:
            findings.append(
                f"'{name}' off by {bias[k]:+.2g}, or {abs(bias[k]) / error:.1f} standard errors"
            )
        elif error < math.inf and (wider := scatter[k] / math.sqrt(covariance[k, k])) > _SCATTER:
            findings.append(f"'{name}' with {wider:.1f} times the stated error")
    message = "Records simulated from the fitted model give its values back."
    if findings:
        message = (
            "The sampling is too coarse for the nonlinearity: records simulated from the fitted "
            f"model give {'; '.join(findings)}. These figures are no corrections. Sample more "
            "often or with less error, or observe more states."
        )
    found = dict(zip(errors, bias.tolist(), strict=True))
    return found, Check("sampling", not findings, float(worst), _BIAS, message)


def profiles(like: Record, simulated: Sequence[Record]) -> dict[int, tuple[Profile, Profile]]:
    """The spectrum and the histogram of each state that has enough observations."""
    found = {}
    for state in np.unique(like.states).tolist() if simulated else ():
        own = like.states == state
        if own.sum() >= 8:
            series = np.array([record.values[own] for record in (like, *simulated)])
            curves = _spectra(like.times[own], series), _histograms(series)
            spectrum, histogram = (_profile(*curve) for curve in curves)
            found[state] = spectrum, histogram
    return found


def _profile(abscissae: np.ndarray, curves: np.ndarray) -> Profile:
    lower, upper = np.quantile(curves[1:], [0.05, 0.95], axis=0)
    return Profile(abscissae, curves[0], np.array([lower, curves[1:].mean(0), upper]))


def _spectra(times: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One-sided, in cycles per unit of time. Uneven times are joined by straight lines."""
    even, dt = np.linspace(times[0], times[-1], len(times), retstep=True)
    values, window = (
        np.array([np.interp(even, times, own) for own in series]),
        np.hanning(len(even)),
    )
    transform = np.fft.rfft((values - values.mean(1, keepdims=True)) * window)
    power = 2 * dt * np.abs(transform) ** 2 / (window @ window)
    edges = np.geomspace(1, power.shape[1], _BANDS + 1).round().astype(int)
    firsts = np.unique(edges)[:-1]
    counts = np.diff(np.unique(edges))
    frequencies = np.add.reduceat(np.fft.rfftfreq(len(even), dt), firsts) / counts
    return frequencies, np.add.reduceat(power, firsts, axis=1) / counts


def _histograms(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.quantile(series[1:], [0.005, 0.995])
    edges = np.linspace(min(low, series[0].min()), max(high, series[0].max()), _BINS + 1)
    counts = np.array([np.histogram(own, edges)[0] for own in series])
    return (edges[1:] + edges[:-1]) / 2, counts / (series.shape[1] * np.diff(edges))
