"""Standard errors, 95% intervals from the likelihood's profile, and when they cannot be had."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from torchfpk.fitting.likelihood import Likelihood
from torchfpk.fitting.search import SINGULAR, Score, climb, score
from torchfpk.solution import Check

_NORMAL = 1.959964  # the root of twice the drop in the log-likelihood, at a 95% limit
_NEAR = 0.15  # of that root, from where the limit is extrapolated
_TRIALS = 12
_CONFOUNDED = 2e-3  # an eigenvalue of the information with a unit diagonal: a correlation of 0.998
_SHORTFALL = 0.05  # in the log-likelihood: a third of a standard error


def standard_errors(best: Score) -> dict[str, float]:
    """Infinite for a parameter that the record does not determine, and NaN for one at a limit."""
    errors = np.sqrt(np.diagonal(best.covariance))
    lost = {name for group in _groups(best, 10 * SINGULAR) for name in group}
    return {
        name: math.nan if pinned else math.inf if name in lost else float(error)
        for name, error, pinned in zip(best.ranges, errors, best.pinned, strict=True)
    }


def _groups(best: Score, least: float) -> list[list[str]]:
    """The parameters in each direction along which the likelihood is as flat as this."""
    names = [name for name, pinned in zip(best.ranges, best.pinned, strict=True) if not pinned]
    information = best.information[np.ix_(~best.pinned, ~best.pinned)]
    size = np.sqrt(np.diagonal(information))
    slopes = np.array([best.ranges[name].slope(best.values[name]) for name in names])
    felt = size * slopes > 1e-4  # above the rounding of a difference
    groups = [[name] for name, own in zip(names, felt, strict=True) if not own]
    names = [name for name, own in zip(names, felt, strict=True) if own]
    flatness, directions = np.linalg.eigh(
        information[np.ix_(felt, felt)] / np.outer(size[felt], size[felt])
    )
    for value, direction in zip(flatness, directions.T, strict=True):
        if value < least:
            share = 0.2 if value > 10 * SINGULAR else 0.01
            groups.append(
                [n for n, part in zip(names, direction, strict=True) if abs(part) > share]
            )
    return groups


def profile_limit(
    likelihood: Likelihood, best: Score, name: str, side: int, seen: Callable[[Score], None]
) -> float:
    """The value to one side at which the best that the others can do is rejected at 5%."""
    own, centre, k = best.ranges[name], best.values[name], list(best.ranges).index(name)
    edge, error = own.high if side > 0 else own.low, standard_errors(best)[name]
    if error == math.inf or (best.pinned[k] and side * best.gradient[k] > 0):
        return edge
    others = {other: r for other, r in best.ranges.items() if other != name}
    room = abs(edge - centre) * (1 - 1e-4)
    distance = min(0.1 * own.scale if best.pinned[k] else _NORMAL * error, room)
    # The other parameters are started along the line to where they last were.
    pull = {
        other: side * best.covariance[j, k] / (error**2 * r.slope(best.values[other]))
        for j, (other, r) in enumerate(best.ranges.items())
        if other != name and not best.pinned[k]
    }
    inside, outside, before = 0.0, math.inf, None
    for _ in range(_TRIALS):
        guess = {
            other: r.value(
                r.coordinate(best.values[other]) + np.clip(pull.get(other, 0) * distance, -2, 2)
            )
            for other, r in others.items()
        }
        found = score(likelihood, guess | {name: centre + side * distance}, others)
        root = 10 * _NORMAL
        if found:
            seen(found := climb(likelihood, found, _SHORTFALL, seen))
            drop = best.log_likelihood - found.log_likelihood - min(found.shortfall, _SHORTFALL)
            root = math.sqrt(2 * max(drop, 1e-6))
            pull = {
                other: (r.coordinate(found.values[other]) - r.coordinate(best.values[other]))
                / distance
                for other, r in others.items()
            }
        if root < _NORMAL and distance >= room:
            return edge
        inside, outside = (distance, outside) if root < _NORMAL else (inside, distance)
        power = math.log(root / before[1]) / math.log(distance / before[0]) if before else 1.0
        before, factor = (distance, root), (_NORMAL / root) ** (1 / max(power, 0.3))
        distance = min(distance * min(max(factor, 0.1), 5.0), room)
        if abs(root - _NORMAL) < _NEAR * _NORMAL / 2:
            return centre + side * distance
        if not inside < distance < outside:
            distance = math.sqrt(inside * outside)
    return edge if outside == math.inf else centre + side * outside


def search_checks(best: Score) -> list[Check]:
    """Whether the search has ended at a maximum that is inside the ranges, and is one point."""
    if not best.ranges:
        return []
    converged = best.shortfall <= _SHORTFALL
    message = f"The log-likelihood is about {best.shortfall:.2g} below its maximum."
    remedy = (
        " The search did not converge, so the values and their intervals may be wrong. Fit again "
        "from these values or from others, or fit fewer parameters."
    )
    checks = [
        Check(
            "convergence", converged, best.shortfall, _SHORTFALL, message + remedy * (not converged)
        )
    ]

    at_limits = []
    for k in np.flatnonzero(best.pinned):
        name, own = list(best.ranges.items())[k]
        at_limits.append(
            f"'{name}' ends at its limit of {own.high if best.gradient[k] > 0 else own.low:g}."
        )
    advice = "Such a value has no standard error. Hold it there, or change the model."
    message = " ".join([*at_limits, advice]) if at_limits else "No value is at a limit."
    checks.append(Check("limits", not at_limits, len(at_limits), 0, message))

    errors = standard_errors(best)
    sizes = {name: r.slope(best.values[name]) for name, r in best.ranges.items()}
    sizes |= {
        n: abs(best.values[n]) for n, r in best.ranges.items() if r.high == -r.low == math.inf
    }
    findings = [
        f"The record cannot tell {_listed(group)} apart. Hold one of them fixed, or observe more."
        if len(group) > 1
        else f"The record says nothing of '{group[0]}'. Hold it fixed, or observe another state."
        for group in _groups(best, _CONFOUNDED)
        if any(errors[name] > 0.25 * sizes[name] for name in group)
    ]
    message = " ".join(dict.fromkeys(findings)) or "The record tells the parameters apart."
    return [*checks, Check("identifiability", not findings, len(findings), 0, message)]


def _listed(names: Sequence[str]) -> str:
    *others, last = (f"'{name}'" for name in names)
    return f"{', '.join(others)} and {last}"
