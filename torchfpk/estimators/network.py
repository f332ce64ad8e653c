"""A small multilayer perceptron for a conditional mean, and its training.

The loss is a weighted square, whose weights depend on the inputs alone, so its minimum is the mean
whatever the tails. Extra outputs learn the size of the residuals, and noisy places count for less.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional

from torchfpk.estimators.soap import Soap

_BATCH = 1024
_RATE = 0.02
_NOISE_POWER = 0.8  # of the residuals' size, in the weights
_CHECK_EVERY = 50  # steps
_CHECK_ROWS = 8192
_PATIENCE = 3  # checks in a row with no better held-out loss
_FULL_SKILL = 0.7  # at which a fit is used unshrunk
_DOUBT = 0.5  # the skill's sampling error, over its value if a path counted as a single row
_RIDGE = 1e-5
_ROWS_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class Examples:
    """Rows of inputs and targets, scaled to about one."""

    inputs: Tensor  # (rows, inputs)
    targets: Tensor  # (rows, targets)
    importance: Tensor  # (rows,)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Row numbers in proportion to their importance, one from each of `count` strata."""
        total = self.importance.double().cumsum(0)
        luck = total.new_empty(count).uniform_(generator=generator)
        places = (torch.arange(count, device=total.device) + luck) * (total[-1] / count)
        return torch.searchsorted(total, places).clamp_max_(len(total) - 1)


class Network:
    """Each layer is a matrix whose last row is the bias."""

    def __init__(self, layers: list[Tensor]) -> None:
        self.layers = layers

    def features(self, inputs: Tensor) -> Tensor:
        for layer in self.layers[:-1]:
            inputs = functional.silu(torch.addmm(layer[-1], inputs, layer[:-1]))
        return inputs

    def head(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and the logarithm of the mean absolute residual."""
        last = self.layers[-1]
        mean, log_size = torch.addmm(last[-1], features, last[:-1]).chunk(2, dim=1)
        return mean, log_size.clamp(-6, 4)

    def __call__(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return self.head(self.features(inputs))


def _weights(log_size: Tensor) -> Tensor:
    return (log_size.detach().exp() + 0.1) ** -_NOISE_POWER


class _Trainer:
    """The network under training, and a running average of it that is the one to use."""

    def __init__(self, sizes: list[int], like: Tensor, generator: torch.Generator) -> None:
        layers = [
            like.new_empty(before + 1, after).normal_(0, before**-0.5, generator=generator)
            for before, after in pairwise(sizes)
        ]
        layers[-1].zero_()
        self.average = Network([layer.clone() for layer in layers])
        self._live = Network([layer.requires_grad_() for layer in layers])
        self._optimiser, self._generator = Soap(layers), generator
        self.steps = 0

    def run(self, examples: Examples, rates: Sequence[float]) -> None:
        """A step on a fresh batch for each learning rate."""
        layers = self._live.layers
        rows = examples.draw(_BATCH * len(rates), self._generator).view(_BATCH, -1).T
        for rate, batch in zip(rates, rows, strict=True):
            self.steps += 1
            with torch.enable_grad():
                mean, log_size = self._live(examples.inputs.index_select(0, batch))
                residual = mean - examples.targets.index_select(0, batch)
                weights = _weights(log_size)
                size_loss = log_size + residual.detach().abs() * (-log_size).exp()
                loss = (residual.square() * (weights / weights.mean()) + 0.1 * size_loss).mean()
                gradients = torch.autograd.grad(loss, layers)
            self._optimiser.step(gradients, rate * min(self.steps / 20, 1))
            for smooth, layer in zip(self.average.layers, layers, strict=True):
                smooth.lerp_(layer.detach(), min(1.0, 10 / self.steps))


def train(
    training: Examples,
    held_out: Examples,
    held_out_paths: float,
    hidden: list[int],
    steps: int,
    generator: torch.Generator,
    progress: Callable[[float], None],
) -> Network:
    """Train until the held-out loss stops falling, then as long again on all rows, slowing down.

    Each of the two parts takes at most half of `steps`.
    """
    targets = training.targets.shape[1]
    trainer = _Trainer([training.inputs.shape[1], *hidden, 2 * targets], training.inputs, generator)
    network, rows = trainer.average, held_out.draw(_CHECK_ROWS, generator)
    unseen, truth = held_out.inputs[rows], held_out.targets[rows]
    best, strikes = truth.square(), 0
    while 2 * trainer.steps < steps and strikes < _PATIENCE:
        trainer.run(training, [_RATE] * min(_CHECK_EVERY, (steps + 1) // 2 - trainer.steps))
        progress(trainer.steps / steps)
        mean, log_size = network(unseen)
        errors, weights = (mean - truth).square(), _weights(log_size)
        if bool((errors * weights).sum() < (best * weights).sum()):
            best, strikes = errors, 0
        else:
            strikes += 1
    trust = _trust(mean, truth, weights, held_out_paths)

    pooled = Examples(
        *map(torch.cat, zip(vars(training).values(), vars(held_out).values(), strict=True))
    )
    rates = [_RATE * (1 - step / trainer.steps) for step in range(trainer.steps)]
    for first in range(0, len(rates), _CHECK_EVERY):
        trainer.run(pooled, rates[first : first + _CHECK_EVERY])
        progress(trainer.steps / len(rates) / 2)
    _solve_last_layer(network, pooled)
    network.layers[-1][:, :targets] *= trust
    return network


def _trust(mean: Tensor, truth: Tensor, weights: Tensor, paths: float) -> Tensor:
    """The share of each target's fit to keep, from rows of unseen paths.

    The skill, the slope of the truth on the fit, is 1 for a signal and 0 for noise. For a faint fit
    it is mostly chance, so its sampling error is taken off. The targets' variance is about 1.
    """
    weighted = mean * weights / weights.sum(0)
    power = (weighted * mean).sum(0).clamp_min(1e-30)
    skill = (weighted * truth).sum(0) / power - _DOUBT * (power * paths).rsqrt()
    return (skill / _FULL_SKILL).clamp(0, 1)


def _solve_last_layer(network: Network, examples: Examples) -> None:
    """Correct the means by least squares on every row, which removes the noise of the batches."""
    last = network.layers[-1]
    size, targets = last.shape[0], last.shape[1] // 2
    sums = last.new_zeros(targets, size, size + 1, dtype=torch.float64)
    for first in range(0, len(examples.inputs), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        features = network.features(examples.inputs[rows])
        mean, log_size = network.head(features)
        weights = _weights(log_size) * examples.importance[rows, None]
        design = functional.pad(features, (0, 2), value=1.0)
        for k, residual in enumerate((examples.targets[rows] - mean).T):
            design[:, -1] = residual
            sums[k] += (design[:, :-1] * weights[:, k, None]).T @ design
    normal, right = sums[..., :-1], sums[..., -1]
    diagonal = normal.diagonal(dim1=1, dim2=2)
    diagonal += _RIDGE * diagonal.mean(1, keepdim=True)
    last[:, :targets] += torch.linalg.solve(normal, right).T.to(last.dtype)
