"""From one run of the sampler to the probabilities of first passage, and how far each is known."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import expit, logit, stdtrit

from torchfpk.rare.crossings import FLOOR, Crossings
from torchfpk.rare.replicas import UNSEEN
from torchfpk.rare.sampling import Outcome

_ROUNDING = 1e-12  # of a sum of weights
_CONVERGED = 0.1  # the largest bias that Richardson's rule is trusted with
_SLOW = 0.6  # nor is the rule trusted with a lower order than this
_SAFETY = 2.0  # on what is known only roughly: a larger bias, and the paths that are in doubt


@dataclass(frozen=True, eq=False)
class PassageTable:
    """A row for each time, and in the other arrays a column for each level."""

    times: np.ndarray
    dt: np.ndarray  # the step of the run that a row is from
    value: np.ndarray
    lower: np.ndarray  # of the 95% interval, which allows for the next three
    upper: np.ndarray
    error: np.ndarray  # relative standard error
    bias: np.ndarray  # relative, from the step, and beyond its own noise
    doubt: np.ndarray  # the probability of the paths that may have reached a level, or not

    def after(self, earlier: "PassageTable") -> "PassageTable":
        """With its first rows replaced by those of a shorter run.

        The runs are independent, so by chance a probability may seem to fall from one to the next.
        It is then held level, and its interval takes that in.
        """
        later = self.times > earlier.times[-1]
        names = (field.name for field in fields(self))
        table = PassageTable(
            *(
                np.concatenate([getattr(earlier, name), getattr(self, name)[later]])
                for name in names
            )
        )
        value = np.maximum.accumulate(table.value)
        return replace(table, value=value, upper=np.maximum(table.upper, value))


def tabulate(outcome: Outcome[Crossings]) -> PassageTable:
    """The limits are Student's in the log odds, plus the step's bias and what is in doubt."""
    estimate, clock, times = outcome.estimate, outcome.target.clock, outcome.target.times
    value = np.where(estimate.value > 1 - _ROUNDING, 1.0, estimate.value)
    inner, doubt = (value > 0) & (value < 1), (estimate.pooled[1] / estimate.chains).clip(0)
    safe = np.where(inner, value, 0.5)
    interpolated = outcome.target.interpolation_error(value) / safe
    unconverged = estimate.sure_bias > _CONVERGED
    bias = estimate.bias * np.where(unconverged, _SAFETY, 1) + interpolated
    if hidden := outcome.target.system.hidden:  # as if its error were one in a Gaussian's spread
        bias -= 2 * (hidden.error or 0.0) * np.log(safe)
    reach = stdtrit(estimate.freedom, 0.975) * estimate.error + bias
    lower, upper = (expit(logit(safe) + sign * reach / (1 - safe)) for sign in (-1, 1))
    # A bias that is as large as the probability, or that hardly falls, may be all of it.
    least = value * (1 - bias).clip(0) * (estimate.order > _SLOW)
    lower = np.where(unconverged, np.minimum(lower, least), lower)
    lower = np.where(inner, lower, value * (1 - UNSEEN / estimate.chains))
    upper = np.where(inner, upper, 1.0)
    upper[-1] = np.where(value[-1] > 0, upper[-1], estimate.unseen).clip(FLOOR)
    upper = (upper + _SAFETY * doubt).clip(max=1)
    # Nor is it more probable than it is at a later time, or at a lower level.
    bound = np.minimum.accumulate(np.minimum.accumulate(upper[::-1], axis=0)[::-1], axis=1)
    upper = np.where(value > 0, upper, bound)
    if not outcome.target.system.initial.covariances.any():
        lower[:, value[0] == 1] = 1
    steps, sure = np.full(len(times), clock.dt), estimate.sure_bias + interpolated
    return PassageTable(times, steps, value, lower, upper, estimate.error, sure, doubt)
