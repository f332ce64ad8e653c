"""How finely the filter must step, measured by halving its steps."""

import math
from dataclasses import replace

import numpy as np

from torchfpk.errors import InputError
from torchfpk.fitting.likelihood import Likelihood, Prediction, Values
from torchfpk.fitting.search import Score, score
from torchfpk.fitting.steps import MOST_STEPS
from torchfpk.model.initial import describe_initial
from torchfpk.solution import Check

_PIECE = 64  # observations, on which the first steps are tried
_COSTLY = 64  # a division
_FINEST = 2**14
_ROUGH = 0.05  # of the innovations, which is close enough to begin a search
_LINEAR, _NONLINEAR = 0.03, 0.5  # on `separation`, for up to `_USUAL` observations
_SHIFT = 0.1  # standard errors, for as many
_WARNING = 5  # times the aims for a nonlinear model
_USUAL = 5000
_HALVINGS = 5  # beyond those with which the search began


def separation(first: Prediction, second: Prediction) -> float:
    """The standard deviation of the difference of two log-likelihoods.

    It is also the most by which two estimates from them differ, in standard errors.
    """
    if not math.isfinite(first.log_likelihood + second.log_likelihood):
        return math.inf
    shifts = (first.innovations - second.innovations) ** 2 / second.variances
    return math.sqrt(shifts.sum() + (np.log(first.variances / second.variances) ** 2).sum() / 2)


def stable(likelihood: Likelihood, values: Values) -> Likelihood:
    """The coarsest steps that are roughly right at the start of a search."""
    first = likelihood.records[0].part(slice(_PIECE))
    division, found = _roughly(likelihood.other([first]), values)
    law = (system := likelihood.model.problem.system).initial
    if division >= _COSTLY and law.covariances.any():
        narrow, start = likelihood.other([first]), replace(law, covariances=law.covariances / 1e4)
        narrow.model = likelihood.model.replace(initial=describe_initial(start, system.size))
        if _COSTLY * _roughly(narrow, values)[0] <= 4 * division:
            raise InputError(
                "The start is so wide that it reaches states at which the model is far faster than "
                "in the record. Narrow the cov of initial to about the record's own variance."
            )
    for more in (1, 2, 4, 8) if math.isfinite(found.log_likelihood) else ():
        whole = likelihood.other(division=more * division)
        if math.isfinite((found := whole([values])[0]).log_likelihood):
            return whole
    raise _breakdown(likelihood, found)


def _roughly(piece: Likelihood, values: Values) -> tuple[int, Prediction]:
    (coarse,) = piece([values])
    while piece.division < _FINEST and len(piece.steps.times) < MOST_STEPS / 100:
        finer = piece.other(division=2 * piece.division)
        (fine,) = finer([values])
        if (fine.variances == 0).any() and (coarse.variances == 0).any():
            break
        apart = separation(coarse, fine)
        if apart < math.inf and apart**2 <= _ROUGH**2 * (1 + fine.standardised**2).sum():
            break
        piece, coarse = finer, fine
    return piece.division, coarse


def _breakdown(likelihood: Likelihood, found: Prediction) -> InputError:
    index = np.argmin((found.variances > 0) & np.isfinite(found.innovations + found.variances))
    seen, names = likelihood.steps.observations, likelihood.model.problem.system.names
    place = f"{names[seen.states[index]]} at t = {seen.times[index]:g}"
    if found.variances[index] <= 0:
        return InputError(
            f"The model leaves no doubt about {place}, so an exact record of it has no likelihood. "
            "Give its sensor an error, or start with a sigma that is not 0."
        )
    if not index and seen.times[0] > 100 * likelihood.scales.usual:
        return InputError(
            f"The model starts at t = 0, and cannot be followed as far as {place}, where the "
            "record begins. Shift the record's times to begin near 0."
        )
    return InputError(
        f"With the starting values, the forecast of {place} is not finite. Start nearer to the "
        "record, check the signs in the drift, or narrow the cov of initial."
    )


def settled(
    likelihood: Likelihood, best: Score, linear: bool, first: int
) -> tuple[Likelihood, Check, bool]:
    """Steps whose halving changes the fit little, and whether halving was given up short of that.

    `first` is the division with which the search began.
    """
    size = math.sqrt(max(1, len(best.prediction.variances) / _USUAL))
    limit, coarse, excess = (_LINEAR if linear else _NONLINEAR) * size, best, math.inf
    # A fall of only the first order is not the integrator's error. It comes from making the belief
    # Gaussian again after each step, and finer steps would not make that any truer.
    slow, change, shift = 0.8 if linear else 0.4, math.inf, math.inf
    while 2 * len(likelihood.steps.times) < MOST_STEPS:
        finer = likelihood.other(division=2 * likelihood.division)
        if (fine := score(finer, best.values, best.ranges)) is None:
            break
        moved = fine.gradient - coarse.gradient
        change = separation(coarse.prediction, fine.prediction)
        shift = min(change, math.sqrt(abs(moved @ best.covariance @ moved)))
        before, excess = excess, max(change / limit, shift / (_SHIFT * size))
        if excess <= 1 or excess > slow * before or finer.division > first * 2**_HALVINGS:
            break
        likelihood, coarse = finer, fine
    passed = max(change / _NONLINEAR, shift / _SHIFT) <= _WARNING * size
    message = (
        f"Halving the filter's steps changes the log-likelihood by about {change:.2g}, and the "
        f"values by up to {shift:.2g} standard errors."
    )
    remedy = " The sampling may be too coarse for the nonlinearity, or a jump needs smoothing."
    remedy *= not passed
    check = Check("filter_step", passed, shift, _WARNING * _SHIFT * size, message + remedy)
    return likelihood, check, excess > 1
