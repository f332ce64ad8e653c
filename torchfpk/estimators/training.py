"""Fitting a network to a conditional mean.

The loss is a weighted square, whose weights depend on the inputs alone, so its minimum is the mean
whatever the tails. Extra outputs learn the size of the residuals, and noisy places count for less.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import torch
from torch import Tensor

from torchfpk.compiled.network import draw_rows, loss_slopes
from torchfpk.estimators.network import Network
from torchfpk.estimators.soap import Soap
from torchfpk.runtime import backend, monitor

RATE = 0.02
_BATCH = 1024
_NOISE_POWER = 0.8  # of the residuals' size, in the weights
_LOG_SIZES = -6.0, 4.0  # the limits on the logarithm of that size
_SIZE_OFFSET = 0.1  # added to it, so that no weight is huge
_SIZE_SHARE = 0.05  # of the loss on that size, beside the loss on the mean
_CHECK_EVERY = 50  # steps
_CHECK_ROWS = 8192
_PATIENCE = 3  # checks in a row with no better held-out loss
_FULL_SKILL = 0.7  # at which a fit is used unshrunk
_DOUBT = 0.5  # the skill's sampling error, over its value if a path counted as a single row


@dataclass(frozen=True, eq=False)
class Examples:
    """Rows of inputs, a one, and targets, all scaled to about one. The held-out rows come last."""

    rows: Tensor  # (rows, inputs + 1 + targets)
    importance: Tensor  # (rows,)
    targets: int
    seen: int  # the number of rows that are not held out

    @property
    def inputs(self) -> int:
        return self.rows.shape[1] - 1 - self.targets


class _Batches:
    """Draws rows from a range, in proportion to their importance, one from each of many strata."""

    def __init__(self, examples: Examples, rows: slice, generator: torch.Generator) -> None:
        self._targets, self._rows, self._generator = (
            examples.targets,
            examples.rows[rows],
            generator,
        )
        self._total = examples.importance[rows].double().cumsum(0)

    def __call__(self, batches: int, size: int) -> tuple[Tensor, Tensor]:
        """The inputs with their one, and the targets, each (batches, fields, size)."""
        total, count = self._total, batches * size
        places = total.new_empty(count).uniform_(generator=self._generator)
        places.add_(torch.arange(count, device=total.device)).mul_(total[-1] / count)
        if _runs_compiled(total):
            columns = draw_rows(self._rows, total, places, batches)
        else:
            index = torch.searchsorted(total, places).clamp_max_(len(total) - 1)
            columns = self._rows[index.view(size, batches)].permute(1, 2, 0).contiguous()
        return columns[:, : -self._targets], columns[:, -self._targets :]


def _runs_compiled(like: Tensor) -> bool:
    return backend.compiled("training", like.is_cpu, True)


def _split(outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the mean absolute residual, and the weight that follows from that."""
    mean, size = outputs.chunk(2)
    size = size.clamp(*_LOG_SIZES).exp_()
    return mean, size, (size + _SIZE_OFFSET).log_().mul_(-_NOISE_POWER).exp_()


def _slopes(outputs: Tensor, targets: Tensor) -> Tensor:
    """Those of weight * residual^2 / 2, and of a share of log(size) + |residual| / size."""
    if _runs_compiled(outputs):
        return loss_slopes(outputs, targets, *_LOG_SIZES, _SIZE_OFFSET, _NOISE_POWER, _SIZE_SHARE)
    mean, size, weights = _split(outputs)
    residual = mean - targets
    of_size = torch.rsub(residual.abs().div_(size), _SIZE_SHARE, alpha=_SIZE_SHARE)
    return torch.cat([residual.mul_(weights).div_(weights.mean()), of_size])


class Learner(Protocol):
    """A network under training, and a running average of it that is the one to use.

    Its inputs are (inputs + 1, columns), and end in a row of ones. Its outputs are
    (2 targets, columns): the means, and then the logarithms of the residuals' sizes.
    """

    def forward(self, inputs: Tensor) -> Tensor:
        """The outputs of the network under training, for one batch."""

    def descend(self, slopes: Tensor, rate: float, share: float) -> None:
        """Step against the loss's slopes in those outputs, and move the average a share closer."""

    def __call__(self, inputs: Tensor) -> Tensor:
        """The outputs of the average."""

    def finish(self, trust: Tensor) -> None:
        """From now on, scale each mean by its trust."""


class Perceptron:
    """The `Learner` of our own network."""

    def __init__(self, sizes: list[int], generator: torch.Generator) -> None:
        self._live = live = Network.random(sizes, generator)
        self._average = Network(sizes, live.weights.clone())
        self._gradient = Network(sizes, torch.zeros_like(live.weights))
        self._activations = live.activations(_BATCH, self._gradient.layers)
        self._optimiser, self._averaged = Soap(live.weights), cache(self._average.activations)

    def forward(self, inputs: Tensor) -> Tensor:
        return self._activations.forward(inputs)

    def descend(self, slopes: Tensor, rate: float, share: float) -> None:
        self._activations.backward(slopes)
        self._optimiser.step(self._gradient.weights, rate)
        self._average.weights.lerp_(self._live.weights, share)

    def __call__(self, inputs: Tensor) -> Tensor:
        return self._averaged(inputs.shape[1]).forward(inputs).clone()

    def finish(self, trust: Tensor) -> None:
        self._average.layers[-1][: len(trust)] *= trust[:, None]


def _descend(learner: Learner, batches: _Batches, rates: Sequence[float], done: int) -> int:
    """A step on a fresh batch for each learning rate. Returns the steps that are then done."""
    for rate, inputs, targets in zip(rates, *batches(len(rates), _BATCH), strict=True):
        done += 1
        learner.descend(_slopes(learner.forward(inputs), targets), rate, min(1.0, 10 / done))
    return done


def train(
    examples: Examples,
    held_out_paths: float,
    network: Learner | list[int],
    steps: int,
    generator: torch.Generator,
    progress: Callable[[float], None],
    rate: float = RATE,
) -> Learner:
    """Train until the held-out loss stops falling, then as long again on all rows, slowing down.

    Each of the two parts takes at most half of `steps`. A list is our own network's hidden sizes.
    """
    if isinstance(network, list):
        network = Perceptron([examples.inputs, *network, 2 * examples.targets], generator)
    seen, held_out, pooled = (
        _Batches(examples, rows, generator)
        for rows in (slice(examples.seen), slice(examples.seen, None), slice(None))
    )
    (unseen,), (truth,) = held_out(1, _CHECK_ROWS)
    best, strikes, done = truth.square(), 0, 0
    while 2 * done < steps and strikes < _PATIENCE:
        done = _descend(network, seen, [rate] * min(_CHECK_EVERY, (steps + 1) // 2 - done), done)
        progress(done / steps)
        mean, _, weights = _split(network(unseen))
        errors = (mean - truth).square()
        if bool((errors * weights).sum() < (best * weights).sum()):
            best, strikes = errors, 0
        else:
            strikes += 1
    trust = _trust(mean, truth, weights, held_out_paths)

    rates = [rate * (1 - step / done) for step in range(done)]
    for first in range(0, len(rates), _CHECK_EVERY):
        done = _descend(network, pooled, rates[first : first + _CHECK_EVERY], done)
        progress(done / len(rates) / 2)
    network.finish(trust)
    monitor.current().statistics["network_trust"] = float(trust.mean())
    return network


def _trust(mean: Tensor, truth: Tensor, weights: Tensor, paths: float) -> Tensor:
    """The share of each target's fit to keep, from rows of unseen paths.

    A linear system's hidden states leave targets that are pure noise, and must get no fit at all.
    The skill, the slope of the truth on the fit, is 1 for a signal and 0 for noise. For a faint fit
    it is mostly chance, so its sampling error is taken off. The targets' variance is about 1.
    """
    weighted = mean * weights / weights.sum(1, keepdim=True)
    power = (weighted * mean).sum(1).clamp_min(1e-30)
    skill = (weighted * truth).sum(1) / power - _DOUBT * (power * paths).rsqrt()
    return (skill / _FULL_SKILL).clamp(0, 1)
