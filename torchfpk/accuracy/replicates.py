"""One solution from several solves on independent sets of paths."""

from dataclasses import replace

import numpy as np

from torchfpk.solution import Check, Moments, Solution

_AVERAGED = ("pdf", "mass", "negative_mass", "outflow", "drift", "diffusion", "frames")


def combine(solutions: list[Solution]) -> Solution:
    """Their mean, with the worst of each check. The last may be incomplete, and is left out."""
    last = solutions[-1].evolution
    if len(solutions) == 1:
        return solutions[0]
    if last.status != "complete":
        kept = combine(solutions[:-1])
        failure = f"Replicate {len(solutions)} is missing. {last.failure}"
        return replace(kept, evolution=replace(kept.evolution, status=last.status, failure=failure))
    each = tuple(solution.evolution for solution in solutions)
    escaped = [e.escaped for e in each if e.escaped is not None]
    mean = replace(
        each[0],
        moments=_mean_moments([e.moments for e in each]),
        marginals=_mean_per_axis([e.marginals for e in each]),
        upward=_mean_per_axis([e.upward for e in each]),
        escaped=np.sum(escaped, axis=0) / len(each) if escaped else None,
        **{name: np.mean([getattr(e, name) for e in each], axis=0) for name in _AVERAGED},
    )
    worst: dict[str, Check] = {}
    for check in (check for solution in solutions for check in solution.checks):
        rivals = (worst.get(check.name, check), check)
        worst[check.name] = max(rivals, key=lambda rival: (not rival.passed, rival.value))
    first = solutions[0]
    if counted := [each for each in solutions if each.quantiles is not None]:
        quantiles = np.ma.masked_invalid([each.quantiles for each in counted]).mean(0)
        first = replace(counted[0], quantiles=quantiles.filled(np.nan))
    stated, none = [s.estimated_errors for s in solutions], [0.0] * len(mean.times)
    return replace(
        first,
        evolution=mean,
        replicates=each,
        path_moments=_mean_moments([solution.path_moments for solution in solutions]),
        checks=tuple(worst.values()),
        # The error of a mean is at most the mean of the errors.
        estimated_errors={
            key: np.mean([errors.get(key, none) for errors in stated], axis=0).tolist()
            for key in dict.fromkeys(key for errors in stated for key in errors)
        },
    )


def _mean_per_axis(each: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    return tuple(np.mean(same, axis=0) for same in zip(*each, strict=True))


def _mean_moments(each: list[Moments]) -> Moments:
    return Moments(
        each[0].times,
        np.mean([moments.values for moments in each], axis=0),
        np.mean([moments.correlation for moments in each], axis=0),
    )
