from itertools import pairwise

import torch
from torch.nn import functional

from torchfpk.estimators.network import Activations, Network


def test_the_gradient_is_autograds():
    generator, sizes = torch.Generator().manual_seed(0), [3, 7, 5, 2]
    network = Network(sizes, torch.randn(3, 8, 8, generator=generator, dtype=torch.float64))
    inputs, slopes = (torch.randn(n, 11, generator=generator).double() for n in (3, 2))
    gradient, values = Network(sizes, torch.zeros_like(network.weights)), Activations(network, 11)
    outputs = values.forward(functional.pad(inputs, (0, 0, 0, 1), value=1.0))
    values.backward(slopes, gradient)

    weights, expected = network.weights.clone().requires_grad_(), inputs.T
    for depth, (before, after) in enumerate(pairwise(sizes)):
        layer = weights[depth, :after]
        expected = functional.silu(expected) if depth else expected
        expected = functional.linear(expected, layer[:, :before], layer[:, before])
    (expected.T * slopes).sum().backward()
    torch.testing.assert_close(outputs, expected.T.detach())
    torch.testing.assert_close(gradient.weights, weights.grad)
