"""Whether a model fits at all. If it does, its innovations are independent standard normals."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtr, chdtrc

from torchfpk.fitting.likelihood import MEMORY, Likelihood, Prediction
from torchfpk.fitting.ranges import Range
from torchfpk.fitting.records import Record
from torchfpk.fitting.search import Score, score
from torchfpk.model.variation import with_values
from torchfpk.solution import Check

LEVEL = 1e-3  # of each test
_FEWEST = 20  # observations of a state, for a test
_LAGS = 20
_KURTOSIS = (-0.5, 1.0)  # in excess; a nonlinear system's own innovations have a little


def autocorrelation(series: np.ndarray, lags: int) -> np.ndarray:
    """At lags 1 to `lags`, about a mean of 0."""
    products = [series[lag:] @ series[:-lag] for lag in range(1, lags + 1)]
    return np.array(products) / (series @ series or 1.0)


def innovation_checks(prediction: Prediction, seen: Record, names: Sequence[str]) -> list[Check]:
    """Each check's value is its p-value."""
    checks = []
    for state in np.unique(seen.states):
        own = seen.states == state
        if own.sum() < _FEWEST:
            continue
        z, name = prediction.standardised[own], names[state]
        foreseen = (seen.values - prediction.innovations)[own]
        tests = {
            "whiteness": (
                min(1.0, 2 * min(_ljung_box(z), _octaves(z))),
                "are correlated in time",
                "The noise may have a memory that the model lacks: fit its Hurst index, or try "
                "another kind. Or a state, a force or a sensor's error is missing.",
            ),
            "size": (
                _size(z),
                f"have a root mean square of {math.sqrt(np.mean(z**2)):.3g}, and not 1",
                "Fit sigma, or the sensor's error.",
            ),
            "state": (
                _dependence(z, foreseen),
                "change with its level",
                "A term may be missing from the drift, or sigma may depend on the state.",
            ),
            "normality": (
                _tails(z),
                "are not Gaussian",
                "Look for outliers or jumps in the record, or sample it more often.",
            ),
        }
        for test, (p, finding, remedy) in tests.items():
            message = f"The innovations of {name} pass the test of {test} (p = {p:.2g})."
            if p < LEVEL:
                message = (
                    f"The model does not fit the record, and its intervals cannot be trusted: the "
                    f"innovations of {name} {finding} (p = {p:.1g}). {remedy}"
                )
            checks.append(Check(f"innovation_{test}({name})", p >= LEVEL, p, LEVEL, message))
    return checks


def memory_checks(likelihood: Likelihood, best: Score) -> list[Check]:
    """Rao's score test of white noise against fractional noise.

    The other parameters can hide most of a memory from the innovations, and this allows for that.
    """
    noises = with_values(likelihood.model, best.values).problem.system.noises
    if len(best.prediction.variances) < _FEWEST or not any(noise.white for noise in noises):
        return []
    step = max((own.step for own in best.ranges.values()), default=Range.step)
    ranges = {**best.ranges, MEMORY: Range(scale=0.25, step=step)}
    if (wider := score(likelihood, best.values | {MEMORY: 1e-9}, ranges)) is None:
        return []
    p = float(chdtrc(1, 2 * max(wider.shortfall - best.shortfall, 0)))
    message = f"The record agrees with white noise (p = {p:.2g})."
    if p < LEVEL:
        side = "above" if (wider.covariance @ wider.gradient)[-1] > 0 else "below"
        message = (
            "The model does not fit the record, and its intervals cannot be trusted: its noise is "
            f"white, but the record points to a memory, with H {side} 1/2 (p = {p:.1g}). Fit H, "
            "or try another kind of noise, and compare the AIC."
        )
    return [Check("memory", p >= LEVEL, p, LEVEL, message)]


def _ljung_box(z: np.ndarray) -> float:
    count, lags = len(z), min(_LAGS, len(z) // 5)
    terms = autocorrelation(z, lags) ** 2 / (count - np.arange(1, lags + 1))
    return float(chdtrc(lags, count * (count + 2) * terms.sum()))


def _octaves(z: np.ndarray) -> float:
    """Bartlett's test that the periodogram is level from octave to octave. It sees long memory."""
    power = np.abs(np.fft.rfft(z)[: (len(z) + 1) // 2]) ** 2
    firsts = np.r_[0, 2 ** np.arange(2, int(math.log2(len(power) - 1)) + 1)]
    freedom = 2.0 * np.diff(np.r_[firsts, len(power)]) - (firsts == 0)
    power[0] /= 2
    levels = np.add.reduceat(power, firsts) / freedom + 1e-300
    statistic = freedom @ np.log((levels @ freedom / freedom.sum()) / levels)
    correction = 1 + ((1 / freedom).sum() - 1 / freedom.sum()) / (3 * (len(firsts) - 1))
    return float(chdtrc(len(firsts) - 1, max(statistic, 0) / correction))


def _size(z: np.ndarray) -> float:
    return float(2 * min(chdtr(len(z), z @ z), chdtrc(len(z), z @ z)))


def _dependence(z: np.ndarray, foreseen: np.ndarray) -> float:
    """Score tests of a cubic in the forecast's rank, for the innovations' mean and their size."""
    rank = np.argsort(np.argsort(foreseen, kind="stable")) / (len(z) - 1) * 2 - 1
    basis = np.linalg.qr(np.vander(rank, 4, increasing=True))[0][:, 1:]
    parts = (basis.T @ series / (series.std() or 1.0) for series in (z, np.abs(z)))
    return float(chdtrc(6, sum(part @ part for part in parts)))


def _tails(z: np.ndarray) -> float:
    """That the kurtosis is a Gaussian's, unless it is so near to that as to do no harm."""
    from scipy.stats import kurtosis, kurtosistest

    return 1.0 if _KURTOSIS[0] < kurtosis(z) < _KURTOSIS[1] else float(kurtosistest(z).pvalue)
