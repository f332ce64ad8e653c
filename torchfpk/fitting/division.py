"""How finely the filter must step, measured by halving its steps."""

import math

import numpy as np

from torchfpk.errors import InputError
from torchfpk.fitting.likelihood import Likelihood, Prediction, Values
from torchfpk.fitting.steps import MOST_STEPS
from torchfpk.solution import Check

_PIECE = 64  # observations, on which the first steps are tried
_FINEST = 2**14
_ROUGH = 0.05  # of the innovations, which is close enough to begin a search
_LINEAR, _NONLINEAR = 0.03, 0.2  # on `separation`, for up to `_USUAL` observations
_USUAL = 5000
_HALVINGS = 6  # beyond those with which the search began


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
    piece = likelihood.other([likelihood.records[0].part(slice(_PIECE))])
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
    for more in (1, 2, 4, 8) if math.isfinite(coarse.log_likelihood) else ():
        whole = piece.other(likelihood.records, more * piece.division)
        if math.isfinite((coarse := whole([values])[0]).log_likelihood):
            return whole
    raise _breakdown(likelihood, coarse)


def _breakdown(likelihood: Likelihood, found: Prediction) -> InputError:
    index = np.argmin((found.variances > 0) & np.isfinite(found.innovations + found.variances))
    seen, names = likelihood.steps.observations, likelihood.model.problem.system.names
    place = f"{names[seen.states[index]]} at t = {seen.times[index]:g}"
    if found.variances[index] <= 0:
        return InputError(
            f"The model leaves no doubt about {place}, so an exact record of it has no likelihood. "
            "Give its sensor an error, or start with a sigma that is not 0."
        )
    return InputError(
        f"With the starting values, the forecast of {place} is not finite. Start nearer to the "
        "record, check the signs in the drift, or narrow the cov of initial."
    )


def settled(
    likelihood: Likelihood, values: Values, linear: bool, first: int
) -> tuple[Likelihood, Check]:
    """Steps whose halving changes the likelihood little. `first` is the search's first division."""
    (coarse,) = likelihood([values])
    limit = (_LINEAR if linear else _NONLINEAR) * math.sqrt(max(1, len(coarse.variances) / _USUAL))
    change = math.inf
    while 2 * len(likelihood.steps.times) < MOST_STEPS:
        finer = likelihood.other(division=2 * likelihood.division)
        (fine,) = finer([values])
        before, change = change, separation(coarse, fine)
        stalled = 0.8 * before < change or not math.isfinite(fine.log_likelihood)
        if change <= limit or stalled or finer.division > first * 2**_HALVINGS:
            break
        likelihood, coarse = finer, fine
    passed = change <= 3 * limit
    message = f"Halving the filter's steps changes the log-likelihood by about {change:.2g}."
    remedy = " The values may be off by as many standard errors. Smooth any jump in the equations."
    return likelihood, Check(
        "filter_step", passed, change, 3 * limit, message + remedy * (not passed)
    )
