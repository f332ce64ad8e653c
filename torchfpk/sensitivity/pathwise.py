"""The derivatives of single paths with respect to a number of the model, at fixed normals.

They are differences over a tiny step in float64, good to about seven digits. The number may stand
anywhere, be it in a spectrum or in the time of a jump, and the quick forms of the paths serve.
"""

import math
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from torchfpk.errors import InputError
from torchfpk.paths.knots import Knots
from torchfpk.problem import Parameter, System
from torchfpk.sampling.recording import CommonDraws, Recorder
from torchfpk.sensitivity.differences import Difference, choose_difference, difference_of

_MOVE = 3e-5  # of the paths, in their own spread; and the first step, in the parameter's value
_LARGEST = 1e-3  # step, in the parameter's value
_ROUNDING = 1e-11  # a move that cannot be told from it
_TRIAL_PATHS = 64
_VISIBLE = 0.003
_TURN = 0.1  # radians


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
            if (lost := ~slopes.isfinite()).any():
                own = self._recorder(self._system)(*self._draws(self._system, trial)).states
                if (lost & own.isfinite()).any():
                    return math.inf
            # The size need only be about right, so a second trial is seldom needed.
            return (_relative(slopes.square(), states, root=True) * difference.step / _MOVE) ** 0.25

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

    def is_straight(self, parameter: Parameter, difference: Difference) -> bool:
        """Whether the paths follow their derivative for as far as `_VISIBLE` of their spread.

        They do not if they go like the root of the parameter, as that of a variance near zero.
        """
        trial = range(min(_TRIAL_PATHS, self._samples))
        states, slopes, _ = self(difference, trial)
        size = _relative(slopes.square(), states, root=True)
        try:
            further = self(
                difference_of(parameter, _VISIBLE / (size or math.inf) or difference.step), trial
            )[1]
        except InputError:
            return False
        return _relative((further - slopes).square(), states, root=True) <= size / 2

    def parting(self, paths: range) -> tuple[float, float]:
        """How the paths answer when each one's input is turned towards that of another.

        Both figures are in the paths' own spread, per radian. The first is the size of their
        derivative: near 1 where they forget, and without bound in chaos. The second is how much
        further a finite turn moves them than that derivative says. In the mean over all paths it
        cannot, so it shows that the few which part at a saddle have been missed.
        """
        starts, increments = self._draws(self._system, paths)
        centre = starts.mean(1, keepdim=True)

        def turned(inputs: Tensor) -> Tensor:
            angles = (0.0, _MOVE**2, _TURN)
            return torch.cat(
                [inputs * math.cos(a) + inputs.roll(1, -1) * math.sin(a) for a in angles], -1
            )

        found = self._recorder(self._system)(turned(starts - centre) + centre, turned(increments))
        states, near, far = found.states.chunk(3, dim=2)
        slopes, chords = (near - states) / _MOVE**2, (far - states) / _TURN
        growth = _relative(slopes.square(), states, root=True)
        return growth, _relative(chords.abs() - slopes.abs(), states) * (len(paths) >= _TRIAL_PATHS)


def _relative(values: Tensor, states: Tensor, root: bool = False) -> float:
    """The largest mean over the paths that stay, or its root, over that state's largest spread."""
    finite = (values + states).isfinite().flatten(0, 1).all(0)
    values, states = values[..., finite].mean(2).amax(0), states[..., finite]
    if not states.numel():
        return 0.0
    spread, extent = states.std(2, correction=0).amax(0), states.abs().amax((0, 2))
    spread = spread.where(spread > 1e-5 * extent, extent)  # as where there is no noise
    return float(((values.sqrt() if root else values) / spread).nan_to_num(0, 0).max())
