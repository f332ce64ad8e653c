"""The Gaussian input of a path as one vector, and the move that leaves its law as it is.

The rows are a normal per state for the start, one that picks the mixture's component, and the
increments of every noise. Increments are linear in their normals, so a move that is linear in the
normals can be made on the increments themselves.
"""

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchfpk.paths.clock import Clock
from torchfpk.problem import System
from torchfpk.sampling.draws import Stream, covariance_roots, derive_seed, normals_form, quickest

VECTOR = 32  # paths come in such multiples, so that each half fills the compiled loops' vectors


def width(system: System, clock: Clock) -> int:
    """The rows of an input."""
    return len(system.names) + 1 + len(system.noises) * clock.steps


def increments_of(inputs: Tensor, system: System) -> Tensor:
    """A view of them, (noises, steps, paths)."""
    return inputs[len(system.names) + 1 :].unflatten(0, (len(system.noises), -1))


class Starts:
    """From inputs to the starting states, (states, paths).

    Under a variant each path keeps its component of a mixture, and `reweighting` makes up for that.
    """

    def __init__(self, system: System, like: Tensor) -> None:
        start, self._states = system.initial, len(system.names)
        # The rarer a component, the larger its normal, so that splitting can climb to it.
        weights = (system.origin or system).initial.weights
        order = np.argsort(-weights, kind="stable")
        rarer = np.cumsum(weights[order][::-1])[::-1][1:]
        self._ratios = (start.weights / weights)[order]
        self._thresholds, self._means, self._roots = (
            like.new_tensor(array)
            for array in (
                -ndtri(rarer),
                start.means[order],
                covariance_roots(start.covariances)[order],
            )
        )

    def __call__(self, inputs: Tensor) -> Tensor:
        normals = inputs[: self._states]
        if len(self._means) == 1:
            return (self._roots[0] @ normals).add_(self._means.T)
        component = self._components(inputs)
        spread = (self._roots[component] * normals.T[:, None, :]).sum(-1)
        return (self._means[component] + spread).T.contiguous()

    def reweighting(self, inputs: Tensor) -> np.ndarray:
        """By how much each path's weight is to be multiplied."""
        return self._ratios[self._components(inputs).cpu().numpy()]

    def _components(self, inputs: Tensor) -> Tensor:
        return torch.bucketize(inputs[self._states].contiguous(), self._thresholds)


class Inputs:
    """A stream of inputs, (width, paths), with the dtype and device of `like`."""

    def __init__(self, system: System, clock: Clock, seed: int, like: Tensor) -> None:
        self.width, self.like = width(system, clock), like
        self.generator = torch.Generator(like.device).manual_seed(derive_seed(seed, Stream.RARE))
        self._seed, self._form, self._drawn = seed, normals_form(like), 0
        self._noises = [quickest(noise, clock, like) for noise in system.noises]
        self._states = len(system.names)
        self._signs = like.new_tensor([[1], [-1]])
        self._system, self.starts = system, Starts(system, like)

    def move(self, inputs: Tensor, stride: Tensor, out: Tensor) -> Tensor:
        """Crank and Nicolson's proposal sqrt(1 - s^2) z + s z_new, with a stride s per path.

        Path i of the first half and path i of the second take z_new with opposite signs.
        """
        half, head = inputs.shape[1] // 2, self._states + 1
        fresh, first = inputs.new_empty(self.width, half), self._drawn
        self._drawn += half
        fresh[:head] = self._form.normals(self._seed, 0, head, range(first, self._drawn), fresh)
        for k, rows in enumerate(self.increments(fresh)):
            self._noises[k].draw(rows, self._seed, k + 1, first)
        halves = torch.mul(inputs, (1 - stride * stride).sqrt(), out=out).view(-1, 2, half)
        halves.addcmul_(fresh[:, None], stride.view(2, half) * self._signs)
        return out

    def rarity(self, inputs: Tensor) -> Tensor:
        """The normal that picks each path's component, (paths,)."""
        return inputs[self._states]

    def increments(self, inputs: Tensor) -> Tensor:
        """(noises, steps, paths)"""
        return increments_of(inputs, self._system)
