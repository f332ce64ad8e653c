"""A small multilayer perceptron for a conditional mean, and its training.

The loss is a weighted square, whose weights depend on the inputs alone, so its minimum is the mean
whatever the tails. Extra outputs learn the size of the residuals, and noisy places count for less.
"""

from collections.abc import Callable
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
_WORSE = 1.02  # a held-out loss this far above the best one, twice running, ends the training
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


def train(
    training: Examples,
    held_out: Examples,
    hidden: list[int],
    steps: int,
    generator: torch.Generator,
    progress: Callable[[float], None],
) -> Network:
    """Train for `steps` steps, or until the loss on the held-out rows rises."""
    like = training.inputs
    sizes = [like.shape[1], *hidden, 2 * training.targets.shape[1]]
    layers = [
        like.new_empty(before + 1, after).normal_(0, before**-0.5, generator=generator)
        for before, after in pairwise(sizes)
    ]
    layers[-1].zero_()
    live = Network([layer.requires_grad_() for layer in layers])
    average = Network([layer.detach().clone() for layer in layers])
    optimiser = Soap(layers)
    rows = held_out.draw(_CHECK_ROWS, generator)
    check_inputs, check_targets = held_out.inputs[rows], held_out.targets[rows]

    best_errors, strikes = check_targets.square(), 0
    best = Network([layer.clone() for layer in average.layers])
    for first in range(0, steps, _CHECK_EVERY):
        count = min(_CHECK_EVERY, steps - first)
        batches = training.draw(_BATCH * count, generator).view(_BATCH, count).T
        for step, inputs, targets in zip(
            range(first + 1, steps + 1), like[batches], training.targets[batches], strict=False
        ):
            with torch.enable_grad():
                mean, log_size = live(inputs)
                residual, weights = mean - targets, _weights(log_size)
                size_loss = log_size + residual.detach().abs() * (-log_size).exp()
                loss = (residual.square() * (weights / weights.mean()) + 0.1 * size_loss).mean()
                gradients = torch.autograd.grad(loss, layers)
            optimiser.step(gradients, _RATE * min(step / 20, 1, 2.02 - 2 * step / steps))
            for smooth, layer in zip(average.layers, layers, strict=True):
                smooth.lerp_(layer.detach(), min(1.0, 10 / step))
        progress((first + count) / steps)

        mean, log_size = average(check_inputs)
        errors, weights = (mean - check_targets).square(), _weights(log_size)
        ratio = float((errors * weights).sum() / (best_errors * weights).sum().clamp_min(1e-30))
        strikes = 0 if ratio < _WORSE else strikes + 1
        if not strikes:
            best = Network([layer.clone() for layer in average.layers])
        if ratio < 1:
            best_errors = errors
        if strikes == 2 and first >= 2 * _CHECK_EVERY:
            break

    # A target on which the network does little better than zero, on unseen paths, is mostly noise.
    mean, log_size = best(check_inputs)
    weighted = mean * _weights(log_size)
    skill = (weighted * check_targets).sum(0) / (weighted * mean).sum(0).clamp_min(1e-30)
    _solve_last_layer(best, (training, held_out))
    best.layers[-1][:, : len(skill)] *= (skill / 0.7).clamp(0, 1)
    return best


def _solve_last_layer(network: Network, sets: tuple[Examples, ...]) -> None:
    """Correct the means by least squares on every row, which removes the noise of the batches."""
    last = network.layers[-1]
    size, targets = last.shape[0], last.shape[1] // 2
    sums = last.new_zeros(targets, size, size + 1, dtype=torch.float64)
    for examples in sets:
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
