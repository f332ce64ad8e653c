import random

import numpy as np
import pytest
import torch
from torch import nn

from torchfpk import InputError
from torchfpk.estimators.fault import SmootherFault
from torchfpk.estimators.neural import NeuralOptions
from torchfpk.estimators.soap import Soap
from torchfpk.grid import Grid

GRID = Grid(((-6.0, 6.0), (-6e3, 6e3)), (41, 41))
X, Y = np.meshgrid(GRID.axes[0], GRID.axes[1] / 1e3, indexing="ij")
WEIGHT = np.exp(-(X**2 + Y**2) / 2) / np.exp(-(X**2 + Y**2) / 2).sum()
RANDOM = np.random.default_rng(0)
POSITIONS = RANDOM.normal(size=(20, 2, 1500)) * np.array([1, 1e3])[:, None]


def truth(x, y):
    return 1e-4 * (1 + np.cos(x) + 0.3 * np.tanh(x * y))


# The noise is skewed: its median is 0.69 of its mean.
TARGETS = truth(POSITIONS[:, :1], POSITIONS[:, 1:] / 1e3) * RANDOM.exponential(size=(20, 1, 1500))


def layers(*middle, first=nn.Linear):
    return lambda i, o: nn.Sequential(first(i, 24), *middle, nn.Tanh(), nn.Linear(24, o))


class Altered(nn.Linear):
    def __init__(self, inputs, outputs, change):
        super().__init__(inputs, outputs)
        self.change = change

    def forward(self, batch):
        return self.change(super().forward(batch))


def altered(change):
    return lambda i, o: Altered(i, o, change)


def awkward(inputs, outputs):
    """With a lazy layer, and parameters that are frozen, unused and scalar."""
    network = layers(nn.PReLU(), first=lambda i, o: nn.LazyLinear(o))(inputs, outputs)
    network.unused = nn.Parameter(torch.tensor(1.0))
    network[-1].bias.requires_grad_(False)
    return network


@pytest.fixture
def field(estimate):
    def field(network, steps=200):
        options = NeuralOptions(network=network, steps=steps)
        return estimate(options, GRID, POSITIONS, TARGETS)[1](10)[0].numpy()

    return field


@pytest.mark.parametrize(
    "network",
    [
        layers(),
        layers(nn.BatchNorm1d(24)),
        layers(nn.Dropout(0.05)),
        lambda i, o: layers()(i, o).double(),
        awkward,
    ],
    ids=["plain", "batch norm", "dropout", "float64", "awkward"],
)
def test_it_finds_the_mean_of_skewed_noise(field, network):
    # A constant would be off by 0.48, and the median by 0.5.
    assert np.sqrt((WEIGHT * (field(network) - truth(X, Y)) ** 2).sum()) < 0.13e-4


def test_a_layer_that_was_trained_before_is_refused(field):
    network = layers(nn.PReLU())
    field(network, 2)
    with pytest.raises(SmootherFault, match="an earlier fit has trained"):
        field(network, 2)


def test_the_seed_fixes_it_and_the_global_generators_are_left_alone(field):
    def network(inputs, outputs):
        share = 0.1 * np.random.rand() + 0.1 * random.random()
        return layers(nn.Dropout(share))(inputs, outputs)

    def draws():
        return torch.rand(1).item(), np.random.rand(), random.random()

    found = []
    for seed in (1, 2):
        seeds = (torch.manual_seed, np.random.seed, random.seed)
        [each(seed) for each in seeds]
        expected = draws()
        [each(seed) for each in seeds]
        found.append(field(network, 60))
        assert draws() == expected
    assert np.ptp(found[0]) > 0
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (lambda i, o: 1 / 0, "raised ZeroDivisionError when it was built for 8 inputs and 2"),
        (lambda i, o: None, "returned NoneType. It must return an nn.Module"),
        (lambda i, o: nn.Tanh(), "has no parameter"),
        (lambda i, o: nn.Linear(i, o).half(), "torch.float16. Use float32 or float64"),
        (lambda i, o: nn.Linear(i + 1, o), r"raised RuntimeError on a batch of shape \(3, 8\)"),
        (lambda i, o: nn.Linear(i, 1), r"returned shape \(3, 1\).*\(3, 2\) here"),
        (altered(lambda y: (y, y)), "returned <class 'tuple'>"),
        (altered(torch.log), "returned a value that is NaN"),
        (altered(lambda y: y + (0 * y).sqrt()), "has a gradient that is NaN"),
        (altered(torch.Tensor.detach), "no gradient"),
        (altered(lambda y: y.exp().add_(1)), "raised RuntimeError in its backward pass"),
    ],
)
def test_a_fault_is_laid_at_its_door(field, network, message):
    with pytest.raises(SmootherFault, match=f"^Your network .*{message}"):
        field(network)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": nn.Linear(2, 2)}, "Give what builds it"),
        ({"network": 3}, "Give what builds it"),
        ({"network": nn.Linear, "width": 7}, "those of the built-in network"),
        ({"learning_rate": -1}, "must be a positive number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        NeuralOptions(**options)


@pytest.mark.parametrize("shape", [(1, 3, 7), (1, 2, 1100)], ids=["soap", "adam"])
def test_the_optimiser_takes_any_shape(shape):
    goal = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    weights = torch.zeros(shape)
    optimiser = Soap(weights)
    for step in range(300):
        optimiser.step(weights - goal, 0.1 * (1 - step / 300))
    torch.testing.assert_close(weights, goal, atol=0.01, rtol=0)
