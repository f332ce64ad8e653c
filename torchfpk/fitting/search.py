"""The search for the largest likelihood: Fisher's scoring, in SciPy's trust region."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize

from torchfpk.errors import InputError
from torchfpk.fitting.likelihood import Likelihood, Prediction, Values
from torchfpk.fitting.ranges import Range

TOLERANCE = 1e-4  # on the log-likelihood, of a whole search
SINGULAR = 1e-8  # an eigenvalue of the information with a unit diagonal, as differences can tell
_MOST_STEPS = 200
_WILD = 1e60  # a curvature, of a filter that has lost the record
_ROUNDING = 1e-8  # a change of all the innovations together
_PATIENCE = 8  # steps without a gain


@dataclass(frozen=True, eq=False)
class Score:
    """The log-likelihood at some values, with its gradient and Fisher's information there."""

    values: dict[str, float]
    ranges: Mapping[str, Range]  # of the parameters that vary, in the order of the arrays
    prediction: Prediction
    gradient: np.ndarray
    information: np.ndarray

    @property
    def log_likelihood(self) -> float:
        return self.prediction.log_likelihood

    @cached_property
    def pinned(self) -> np.ndarray:
        """Which parameters press against a limit that they have all but reached."""
        at = np.array([self.values[name] for name in self.ranges])
        low, high = np.reshape([(r.low, r.high) for r in self.ranges.values()], (-1, 2)).T
        room, push = np.where(self.gradient > 0, high - at, at - low), np.abs(self.gradient)
        with np.errstate(invalid="ignore"):
            step = inverse(self.information) @ self.gradient * np.sign(self.gradient)
            return (step > room) & (push * room < 1e-3)

    @cached_property
    def covariance(self) -> np.ndarray:
        """With the pinned parameters held, and whatever the record does not determine."""
        return inverse(self.information * np.outer(~self.pinned, ~self.pinned))

    @property
    def shortfall(self) -> float:
        """What the log-likelihood is expected to gain yet."""
        return float(self.gradient @ self.covariance @ self.gradient / 2)


def inverse(information: np.ndarray) -> np.ndarray:
    """The pseudo-inverse, whatever the parameters' units."""
    size = np.sqrt(np.diagonal(information))
    scale = np.outer(*[np.divide(1, size, out=np.zeros_like(size), where=size > 0)] * 2)
    return np.linalg.pinv(information * scale, SINGULAR, hermitian=True) * scale


def score(likelihood: Likelihood, values: Values, ranges: Mapping[str, Range]) -> Score | None:
    """By differences of the innovations. None where the model or the filter fails.

    Next to a limit, as for an error near 0, a step may be lost in rounding, and is lengthened.
    """
    steps = np.array([r.difference(values[name]) for name, r in ranges.items()])
    longest = np.array([1e-5 * min(r.scale, r.high - r.low) for r in ranges.values()])
    near = np.array([r.slope(values[name]) < 0.01 * r.scale for name, r in ranges.items()], bool)
    while found := _differenced(likelihood, values, ranges, steps):
        felt = np.sqrt(np.diagonal(found.information)) * np.abs(steps) > _ROUNDING
        if not (lost := near & ~felt & (np.abs(steps) < longest)).any():
            break
        steps = np.where(lost, 300 * steps, steps)
    return found


@np.errstate(over="ignore", invalid="ignore")
def _differenced(
    likelihood: Likelihood, values: Values, ranges: Mapping[str, Range], steps: np.ndarray
) -> Score | None:
    pairs = zip(ranges, steps.tolist(), strict=True)
    moved = [{**values, name: values[name] + step} for name, step in pairs]
    try:
        own, *others = likelihood([values, *moved])
    except InputError:
        return None
    if not all(math.isfinite(each.log_likelihood) for each in (own, *others)):
        return None
    deviations, standardised = np.sqrt(own.variances), own.standardised
    gradient, slopes = np.empty(len(ranges)), np.empty((len(ranges), 2, len(deviations)))
    for k, (name, other) in enumerate(zip(ranges, others, strict=True)):
        if not (step := moved[k][name] - values[name]):
            return None
        slopes[k, 0] = (other.innovations - own.innovations) / (deviations * step)
        slopes[k, 1] = (other.variances / own.variances - 1) / (math.sqrt(2) * step)
        gradient[k] = (other.log_likelihood - own.log_likelihood) / step
        # A difference errs by half the curvature times the step, which many points make large.
        gradient[k] += step / 2 * np.square(slopes[k]).sum()
    flat = slopes.reshape(len(ranges), 2 * len(standardised))
    information = flat @ flat.T
    return (
        Score(dict(values), ranges, own, gradient, information)
        if np.isfinite(information).all()
        else None
    )


def climb(
    likelihood: Likelihood, first: Score, tolerance: float, seen: Callable[[Score], None]
) -> Score:
    """Until no more than `tolerance` is to be gained. `seen` is told of every gain."""
    ranges, best, idle = first.ranges, first, 0
    if first.shortfall <= tolerance:
        return first
    origin = np.array([r.coordinate(first.values[name]) for name, r in ranges.items()])
    known: dict[bytes, Score | None] = {origin.tobytes(): first}

    failed = 1e300, np.zeros(len(origin)), np.eye(len(origin))

    def at(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        nonlocal best, idle
        if (key := point.tobytes()) not in known:
            moved = {
                name: r.value(u)
                for (name, r), u in zip(ranges.items(), point.tolist(), strict=True)
            }
            for old in list(known)[:-1]:
                if known[old] is not best:
                    del known[old]
            known[key] = found = score(likelihood, first.values | moved, ranges)
            gain = found.log_likelihood - best.log_likelihood if found else -math.inf
            idle = 0 if gain > tolerance / 10 else idle + 1
            if found and gain > 0:
                seen(best := found)
        if (found := known[key]) is None:
            return failed
        slopes = np.array([r.slope(found.values[name]) for name, r in ranges.items()])
        curvature = found.information * np.outer(slopes, slopes)
        if not np.abs(curvature).max() < _WILD:
            return failed
        # The ridge keeps a step out of the directions that the record does not determine.
        curvature += np.diag(SINGULAR * np.diagonal(curvature) + 1e-9)
        return first.log_likelihood - found.log_likelihood, -found.gradient * slopes, curvature

    def stop(intermediate_result: Any) -> None:
        if best.shortfall <= tolerance or idle >= _PATIENCE:
            raise StopIteration

    if at(origin) is failed:
        return first
    minimize(
        lambda point: at(point)[:2],
        origin,
        method="trust-exact",
        jac=True,
        hess=lambda point: at(point)[2],
        callback=stop,
        options={
            "initial_trust_radius": 0.5,
            "max_trust_radius": 2.0,
            "gtol": 0,
            "maxiter": _MOST_STEPS,
        },
    )
    return best
