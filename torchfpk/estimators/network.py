"""A small multilayer perceptron, with its gradient written out.

At this size a step costs as much in calls as in arithmetic, and autograd would double the calls.
A column is one example, and each layer's input ends in a row of ones, which carries the bias.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torchfpk.compiled.network import CompiledActivations
from torchfpk.runtime import backend

_WIDEST = 128  # a wider layer outgrows the cache, and repays a library's packing and threads


class Network:
    """Each layer is the corner of one square matrix in `weights`, (layers, n, n)."""

    def __init__(self, sizes: Sequence[int], weights: Tensor) -> None:
        self.sizes, self.weights = sizes, weights
        self.layers = [
            square[:after, : before + 1]
            for square, (before, after) in zip(weights, pairwise(sizes), strict=True)
        ]

    @classmethod
    def random(cls, sizes: Sequence[int], generator: torch.Generator) -> "Network":
        """A network in float32 whose outputs start at zero."""
        shape = (len(sizes) - 1, max(sizes) + 1, max(sizes) + 1)
        network = cls(sizes, torch.zeros(shape, dtype=torch.float32, device=generator.device))
        for layer in network.layers[:-1]:
            layer.normal_(0, (layer.shape[1] - 1) ** -0.5, generator=generator)
        return network

    def activations(
        self, columns: int, gradient: Sequence[Tensor] = ()
    ) -> "Activations | CompiledActivations":
        """`gradient` has a matrix for each layer, which a backward pass fills."""
        quick = backend.compiled("network", self.weights.is_cpu, max(self.sizes) <= _WIDEST)
        return (CompiledActivations if quick else Activations)(self.layers, columns, gradient)


class Activations:
    """A network's values on a number of columns, in storage that is used again."""

    def __init__(
        self, layers: Sequence[Tensor], columns: int, gradient: Sequence[Tensor] = ()
    ) -> None:
        self._layers, self._gradient = layers, gradient
        self._sums = [layer.new_empty(len(layer), columns) for layer in layers[:-1]]
        self._values = [layer.new_ones(layer.shape[1], columns) for layer in layers]
        self._units = [values[:-1] for values in self._values[1:]]
        self._backwards = [layer[:, :-1].T for layer in self._layers]

    def forward(self, inputs: Tensor) -> Tensor:
        """Outputs (outputs, columns) from inputs (inputs + 1, columns)."""
        self._values[0] = inputs
        for depth, (sums, units) in enumerate(zip(self._sums, self._units, strict=True)):
            torch.mm(self._layers[depth], self._values[depth], out=sums)
            torch.ops.aten.silu.out(sums, out=units)
        return self._layers[-1].mm(self._values[-1])

    def backward(self, slopes: Tensor) -> None:
        """From the loss's slopes in the last outputs, its slopes in the weights."""
        for depth in reversed(range(len(self._layers))):
            torch.mm(slopes, self._values[depth].T, out=self._gradient[depth])
            if depth:
                slopes = self._backwards[depth].mm(slopes)
                torch.ops.aten.silu_backward.grad_input(
                    slopes, self._sums[depth - 1], grad_input=slopes
                )
