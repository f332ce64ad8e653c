"""The derivatives of single paths with respect to a number of the model, at fixed normals.

They are differences over a tiny step in float64, good to about seven digits. The number may stand
anywhere, be it in a spectrum or in the time of a jump, and the quick forms of the paths serve.
"""

from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from torchfpk.paths.knots import Knots
from torchfpk.problem import Parameter, System
from torchfpk.sampling.recording import CommonDraws, Recorder
from torchfpk.sensitivity.differences import Difference, choose_difference

_MOVE = 3e-5  # of the paths, in their own spread; and the first step, in the parameter's value
_LARGEST = 1e-3  # step, in the parameter's value
_ROUNDING = 1e-11  # a move that cannot be told from it
_TRIAL_PATHS = 64


class PathDerivatives:
    """For the paths that `seed` gives at some knots. Periodic states are not wrapped."""

    def __init__(
        self, system: System, knots: Knots, seed: int, device: torch.device, samples: int
    ) -> None:
        like = torch.empty(0, dtype=torch.float64, device=device)
        self._system, self._samples = system, samples
        self._draws = CommonDraws(system, knots, seed, like)

        def recorder(each: System) -> Recorder:
            unwrapped = replace(each, circles={}) if each.circles else each
            return Recorder(unwrapped, knots, like, False, samples)

        self._recorder = cache(recorder)

    def choose(self, parameter: Parameter) -> Difference:
        """A step at which the first few paths move by `_MOVE`."""
        trial = range(min(_TRIAL_PATHS, self._samples))

        def effect(difference: Difference) -> float:
            states, slopes, _ = self(difference, trial)
            # Its last digits do not matter, so a second trial is seldom needed.
            return (relative_size(slopes, states) * difference.step / _MOVE) ** 0.25

        return choose_difference(parameter, effect, _MOVE, _LARGEST)

    def __call__(self, difference: Difference, paths: range) -> tuple[Tensor, Tensor, Tensor]:
        """The states of one variant, and the derivatives of the states and of the noise."""
        found = []
        for variant in difference.variants:
            system = variant.system if variant else self._system
            found.append(self._recorder(system)(*self._draws(system, paths)))
        states = difference.of([each.states for each in found])
        return found[0].states, states, difference.of([each.noise for each in found])

    @staticmethod
    def moves(difference: Difference, states: Tensor, slopes: Tensor) -> bool:
        """Whether any path changes by more than its rounding."""
        return bool((slopes.abs() * difference.step > _ROUNDING * states.abs()).any())

    def amplification(self, paths: range) -> float:
        """By how much a small change of the noise and the start grows, in the paths' own spread.

        It is near 1 where paths forget. In chaos it grows without bound, and past a saddle a few
        paths make it large.
        """
        starts, increments = self._draws(self._system, paths)
        centre, factor = starts.mean(1, keepdim=True), 1 + _MOVE**2
        both = (
            torch.cat([starts, centre + (starts - centre) * factor], 1),
            torch.cat([increments, increments * factor], 2),
        )
        states, moved = self._recorder(self._system)(*both).states.chunk(2, dim=2)
        return relative_size((moved - states) / _MOVE**2, states)


def relative_size(changes: Tensor, states: Tensor) -> float:
    """The largest root mean square of any state's change, over that state's largest spread."""
    finite = (changes + states).isfinite().flatten(0, 1).all(0)
    changes, states = changes[..., finite], states[..., finite]
    if not states.numel():
        return 0.0
    spread = states.std(2, correction=0).amax(0)
    extent = states.abs().amax((0, 2))
    spread = spread.where(spread > 1e-5 * extent, extent)  # as where there is no noise
    return float((changes.square().mean(2).sqrt().amax(0) / spread).nan_to_num(0, 0).max())
