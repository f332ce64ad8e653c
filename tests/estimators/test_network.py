from itertools import pairwise

import pytest
import torch
from torch.nn import functional

from torchfpk.estimators.network import Network
from torchfpk.runtime import backend


@pytest.mark.parametrize("form", ["torch", "numba"])
@pytest.mark.parametrize("columns", [11, 100])
def test_the_gradient_is_autograds(form, columns):
    generator, sizes = torch.Generator().manual_seed(0), [3, 7, 5, 2]
    network = Network(sizes, torch.randn(3, 8, 8, generator=generator, dtype=torch.float64))
    inputs, slopes = (torch.randn(n, columns, generator=generator).double() for n in (3, 2))
    gradient = Network(sizes, torch.zeros_like(network.weights))
    with backend.using(form):
        values = network.activations(columns, gradient.layers)
    outputs = values.forward(functional.pad(inputs, (0, 0, 0, 1), value=1.0))
    values.backward(slopes)

    weights, expected = network.weights.clone().requires_grad_(), inputs.T
    for depth, (before, after) in enumerate(pairwise(sizes)):
        layer = weights[depth, :after]
        expected = functional.silu(expected) if depth else expected
        expected = functional.linear(expected, layer[:, :before], layer[:, before])
    (expected.T * slopes).sum().backward()
    torch.testing.assert_close(outputs, expected.T.detach())
    torch.testing.assert_close(gradient.weights, weights.grad)
