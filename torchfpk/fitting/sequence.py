"""A fit, stage by stage."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from torchfpk.accuracy.hidden import rechecked
from torchfpk.errors import InputError, TorchfpkError, first_sentence
from torchfpk.fitting import replicas
from torchfpk.fitting.adequacy import innovation_checks, memory_checks
from torchfpk.fitting.division import settled, stable
from torchfpk.fitting.intervals import profile_limit, search_checks, standard_errors
from torchfpk.fitting.likelihood import Likelihood, is_linear
from torchfpk.fitting.ranges import Range, with_signs_kept
from torchfpk.fitting.request import FitRequest
from torchfpk.fitting.restarts import LOST, restarted
from torchfpk.fitting.search import TOLERANCE, Score, climb, score
from torchfpk.model.variation import with_values
from torchfpk.noise import rational
from torchfpk.runtime import monitor
from torchfpk.runtime.progress import Progress, silent
from torchfpk.solution import Check, Status

_BETTER = 0.1  # than the maximum, at a point of a profile, for the search to go on from there
_ROUNDS = 3
_STEPS = (1e-4, 0.03)  # of differences: to look for jumps, and to span them
_NUDGE = 1e-9


@dataclass(eq=False)
class Findings:
    """What a fit has found so far, which is what Ctrl-C leaves."""

    likelihood: Likelihood
    best: Score
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    bias: dict[str, float] = field(default_factory=dict)
    profiles: dict[int, tuple[replicas.Profile, replicas.Profile]] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    status: Status = "complete"
    seconds: dict[str, float] = field(default_factory=dict)


def run(
    request: FitRequest, seed: int = 0, audit: bool = True, progress: Progress = silent
) -> Findings:
    """`audit` simulates records from the fitted model, with `seed`."""
    system = request.model.problem.system
    with monitor.watching(progress) as log:
        with monitor.timed("setup"):
            found = begin(request)
        linear = is_linear(
            with_values(request.model, found.best.values).problem.system,
            found.likelihood.scales.end,
        )
        try:
            find_maximum(found, linear)
            with monitor.timed("checks"):
                found.checks += memory_checks(found.likelihood, found.best)
            if audit and found.best.shortfall <= LOST:
                with monitor.timed("audit"):
                    compare_replicas(found, linear, seed)
        except KeyboardInterrupt:
            found.status = "interrupted"
    seen = found.likelihood.steps.observations
    found.checks = [
        *search_checks(found.best),
        *innovation_checks(found.best.prediction, seen, system.names),
        *_noise_checks(found.likelihood),
        *rechecked(with_values(request.model, found.best.values)),
        *found.checks,
    ]
    found.seconds = {stage: spent for stage, spent in log.seconds.items() if spent}
    return found


def begin(request: FitRequest) -> Findings:
    """The likelihood at the starting values."""
    ranges = request.ranges
    # At exactly 0 or 1 a term may fold away, and its equations would be compiled on their own.
    start = {
        name: value + _NUDGE * (1 + k / 7) * ranges[name].slope(value)
        for k, (name, value) in enumerate(request.start.items())
    }
    likelihood = stable(Likelihood(request.model, request.records, request.sensors), start)
    piece = likelihood.other([request.records[0].part(slice(256))])
    ranges = with_signs_kept(piece, start, ranges)
    first = _scored(likelihood, start, ranges)
    count = len(first.prediction.variances)
    for k, (name, value) in enumerate(request.start.items()):
        if not value and (felt := first.information[k, k]) > 1e-6:  # 0 says nothing of its unit
            ranges = ranges | {name: replace(ranges[name], scale=math.sqrt(count / felt))}
    return Findings(likelihood, replace(first, ranges=ranges))


def find_maximum(found: Findings, linear: bool) -> None:
    """Climb, settle the filter's steps, and take the profiles. These may find higher ground."""
    start, exhausted = found.best.values, False
    with monitor.timed("search"):
        if not found.likelihood.model.problem.system.jump:
            _climb(found)
        if not linear:
            _widen_if_rough(found)
        _climb(found)
        for better in restarted(found.likelihood, start, found.best):
            found.likelihood, found.best = better
    first = found.likelihood.division
    for _ in range(_ROUNDS):
        with monitor.timed("search"):
            _climb(found)
            if found.best.shortfall > LOST:  # its profiles would mean nothing
                return
            while not exhausted:
                finer, check, exhausted = settled(found.likelihood, found.best, linear, first)
                found.checks = [check]
                if finer is found.likelihood:
                    break
                found.likelihood, found.best = (
                    finer,
                    _scored(finer, found.best.values, found.best.ranges),
                )
                _climb(found)
        with monitor.timed("intervals"):
            higher = _take_profiles(found)
        if not higher:
            return
        found.best, found.limits = _scored(found.likelihood, higher.values, found.best.ranges), {}
    message = (
        "The search did not converge: it keeps finding higher maxima. Fit again from these values."
    )
    found.checks.append(Check("maximum", False, _ROUNDS, _ROUNDS, message))


def _widen_if_rough(found: Findings) -> None:
    """A jump in the equations makes the likelihood a fine staircase, which a difference must span.

    Each stair that a short difference meets adds to the information, which gives the jump away.
    """
    likelihood, best = found.likelihood, found.best
    trial, wide = ({n: replace(r, step=step) for n, r in best.ranges.items()} for step in _STEPS)
    if not likelihood.model.problem.system.jump:
        other = score(likelihood, best.values, trial)
        own = np.diagonal(best.information)
        if not other or (np.diagonal(other.information) <= 1.5 * own)[~best.pinned].all():
            return
    found.best = score(likelihood, best.values, wide) or best


def _scored(likelihood: Likelihood, values: dict[str, float], ranges: Mapping[str, Range]) -> Score:
    if (found := score(likelihood, values, ranges)) is None:
        shown = ", ".join(f"{name} = {value:g}" for name, value in values.items())
        raise InputError(f"The likelihood has no derivative at {shown}. Start from other values.")
    return found


def _climb(found: Findings) -> None:
    begun = math.log(max(found.best.shortfall / TOLERANCE, 2))

    def seen(better: Score) -> None:
        found.best = better
        left = math.log(max(better.shortfall / TOLERANCE, 1)) / begun
        monitor.report("search", max(0.0, 1 - left))

    monitor.report("search", 0.0)
    climb(found.likelihood, found.best, TOLERANCE, seen)


def _take_profiles(found: Findings) -> Score | None:
    """Returns a point that is higher than the maximum, if one is met."""
    best, higher = found.best, list[Score]()

    def seen(other: Score) -> None:
        if other.log_likelihood > (higher or [best])[0].log_likelihood + _BETTER:
            higher[:] = [other]

    for k, name in enumerate(best.ranges):
        monitor.report("intervals", k / len(best.ranges))
        lower, upper = (profile_limit(found.likelihood, best, name, side, seen) for side in (-1, 1))
        if higher:
            return higher[0]
        found.limits[name] = lower, upper
    return None


def compare_replicas(found: Findings, linear: bool, seed: int) -> None:
    """The filter is exact for a linear model, whose replicas are only drawn."""
    likelihood, best = found.likelihood, found.best
    refit, shown, steps = not linear and not best.pinned.all(), [], []
    try:
        like = replicas.template(likelihood)
        likelihood = replicas.started_like(likelihood, best, like)
        copies = round(len(best.prediction.variances) / len(like.times)) if refit else 1
        for k, records in enumerate(replicas.replicas(likelihood, best, like, copies, seed)):
            monitor.report("audit", k / replicas.REPLICAS)
            shown += records[:1]
            if refit and (own := replicas.refitted(likelihood, best, records)):
                steps.append((own.gradient, own.information))
        found.profiles = replicas.profiles(like, shown)
        if refit:
            found.bias, check = replicas.bias_check(steps, standard_errors(best))
            found.checks.append(check)
    except TorchfpkError as error:
        cause = first_sentence(str(error))
        message = f"The fit could not be checked on records simulated from its model. {cause}."
        found.checks.append(Check("sampling", not refit, math.nan, 0, message))


def _noise_checks(likelihood: Likelihood) -> list[Check]:
    checks = []
    for k, own in likelihood.rational.items():
        # Where the spectrum is all but zero, an exact record would show the floor of the fit.
        floored = own.lift > 1e-12 and own.misfit > 1e-5 and not all(likelihood.sensors.values())
        passed = own.misfit <= rational.USABLE and not floored
        message = (
            f"The filter holds the spectrum of noise {k} to {own.misfit:.1g} of its value, or of "
            f"{own.floor:g} times its peak where it is lower."
        )
        remedy = " The likelihood may feel that. Smooth the spectrum, or give the sensors an error."
        checks.append(
            Check(
                f"noise_modes({k})",
                passed,
                own.misfit,
                rational.USABLE,
                message + remedy * (not passed),
            )
        )
    return checks
