"""One solution from several solves on independent sets of paths."""

from dataclasses import replace

import numpy as np

from torchfpk.solution import Moments, Solution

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
    first, second = (np.mean([e.marginals[axis] for e in each], axis=0) for axis in (0, 1))
    mean = replace(
        each[0],
        moments=_mean_moments([e.moments for e in each]),
        marginals=(first, second),
        **{name: np.mean([getattr(e, name) for e in each], axis=0) for name in _AVERAGED},
    )
    return replace(
        solutions[0],
        evolution=mean,
        replicates=each,
        path_moments=_mean_moments([solution.path_moments for solution in solutions]),
        checks=tuple(
            max(same, key=lambda check: (not check.passed, check.value))
            for same in zip(*(solution.checks for solution in solutions), strict=True)
        ),
    )


def _mean_moments(each: list[Moments]) -> Moments:
    return Moments(
        each[0].times,
        np.mean([moments.values for moments in each], axis=0),
        np.mean([moments.correlation for moments in each], axis=0),
    )
