"""A small multilayer perceptron, with its gradient written out.

At this size a step costs as much in calls as in arithmetic, and autograd would double the calls.
A column is one example, and each layer's input ends in a row of ones, which carries the bias.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor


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

    def __call__(self, inputs: Tensor) -> Tensor:
        """Outputs (outputs, columns) from inputs (inputs + 1, columns)."""
        return Activations(self, inputs.shape[1]).forward(inputs)


class Activations:
    """A network's values on a number of columns, in storage that is used again."""

    def __init__(self, network: Network, columns: int) -> None:
        self._layers, like = network.layers, network.weights
        self._sums = [like.new_empty(size, columns) for size in network.sizes[1:-1]]
        self._values = [like.new_ones(size + 1, columns) for size in network.sizes[:-1]]
        self._units = [values[:-1] for values in self._values[1:]]
        self._backwards = [layer[:, :-1].T for layer in self._layers]

    @property
    def features(self) -> Tensor:
        """The last layer's inputs."""
        return self._values[-1]

    def forward(self, inputs: Tensor) -> Tensor:
        self._values[0] = inputs
        for depth, (sums, units) in enumerate(zip(self._sums, self._units, strict=True)):
            torch.mm(self._layers[depth], self._values[depth], out=sums)
            torch.ops.aten.silu.out(sums, out=units)
        return self._layers[-1].mm(self._values[-1])

    def backward(self, slopes: Tensor, gradient: Network) -> None:
        """From the loss's slopes in the last outputs, its slopes in the weights."""
        for depth in reversed(range(len(self._layers))):
            torch.mm(slopes, self._values[depth].T, out=gradient.layers[depth])
            if depth:
                slopes = self._backwards[depth].mm(slopes)
                torch.ops.aten.silu_backward.grad_input(
                    slopes, self._sums[depth - 1], grad_input=slopes
                )
