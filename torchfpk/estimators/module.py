"""A user's `nn.Module` as the network under training, with its gradient from autograd."""

from collections.abc import Callable, Sequence
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from torchfpk.estimators.fault import SmootherFault
from torchfpk.estimators.foreign import calling, describe
from torchfpk.estimators.soap import Soap
from torchfpk.runtime import monitor

Factory = Callable[[int, int], nn.Module]
"""From the numbers of inputs and outputs to a module from (batch, inputs) to (batch, outputs)."""

_FAN_IN = 48  # of a layer that takes the full learning rate; a wider one's outputs move further
_TRAINED: WeakValueDictionary[int, Tensor] = WeakValueDictionary()  # parameters, by their id


class ModuleLearner:
    """Trains the factory's module in place, and leaves it with the averaged weights.

    It is in training mode for the steps alone, so dropout and batch norm work as usual.
    """

    def __init__(self, factory: Factory, inputs: int, outputs: int, device: torch.device) -> None:
        self._whose, self._outputs = f"Your network {describe(factory)}", outputs
        with calling(self._whose, f"when it was built for {inputs} inputs and {outputs} outputs"):
            self._module = module = factory(inputs, outputs)
            if isinstance(module, nn.Module):
                module.to(device)
        if not isinstance(module, nn.Module):
            raise SmootherFault(
                f"{self._whose} returned {type(module).__name__}. It must return an nn.Module."
            )
        self._parameters = [each for each in module.parameters() if each.requires_grad]
        if not self._parameters:
            raise SmootherFault(f"{self._whose} has no parameter that requires a gradient.")
        if any(id(each) in _TRAINED for each in self._parameters):
            raise SmootherFault(
                f"{self._whose} returned parameters that an earlier fit has trained, so one seed "
                "would not give one result. Build a new module at each call, or return "
                "copy.deepcopy(module)."
            )
        dtypes = {each.dtype for each in self._parameters}
        if unusable := dtypes - {torch.float32, torch.float64}:
            raise SmootherFault(
                f"{self._whose} has parameters in {unusable.pop()}. Use float32 or float64."
            )
        self._dtype, self._steps = self._parameters[0].dtype, 0
        self._run(torch.ones(inputs + 1, 3, device=device), False)  # lazy layers get their sizes
        _TRAINED.update({id(each): each for each in self._parameters})
        self._live = [_matrix(each).clone() for each in self._parameters]
        self._average = [each.clone() for each in self._live]
        self._optimisers = [Soap(each) for each in self._live]
        self._trust = torch.ones(outputs, 1, device=device)
        monitor.current().statistics["network"] = describe(module)

    def forward(self, inputs: Tensor) -> Tensor:
        self._load(self._live)
        self._latest = self._run(inputs, True)
        if not self._latest.requires_grad:
            raise SmootherFault(
                f"{self._whose} returned a tensor with no gradient. Do not detach it."
            )
        return self._latest.detach().T.float()

    def descend(self, slopes: Tensor, rate: float, share: float) -> None:
        self._steps += 1
        with calling(self._whose, "in its backward pass"):
            gradients = torch.autograd.grad(
                self._latest, self._parameters, slopes.T.to(self._latest), materialize_grads=True
            )
        if not torch.stack([each.sum() for each in gradients]).isfinite().all():
            raise self._not_finite("has a gradient that is")
        for gradient, optimiser in zip(map(_matrix, gradients), self._optimisers, strict=True):
            optimiser.step(gradient, rate * min(1.0, _FAN_IN / gradient.shape[2]) ** 0.5)
        for average, live in zip(self._average, self._live, strict=True):
            average.lerp_(live, share)

    def __call__(self, inputs: Tensor) -> Tensor:
        self._load(self._average)
        outputs = self._run(inputs, False).detach().T.float()
        if not outputs.isfinite().all():
            raise self._not_finite("returned a value that is")
        return self._trust * outputs

    def finish(self, trust: Tensor) -> None:
        self._load(self._average)
        self._module.eval()
        self._trust[: len(trust), 0] = trust

    @property
    def kept(self) -> float:
        """The share of the fit that `finish` kept, as a mean over the targets."""
        return float(self._trust[: self._outputs // 2].mean())

    def _load(self, weights: Sequence[Tensor]) -> None:
        for parameter, values in zip(self._parameters, weights, strict=True):
            parameter.detach().copy_(values.view(parameter.shape))

    def _run(self, columns: Tensor, training: bool) -> Tensor:
        """The module's answer (batch, outputs) to columns that end in a row of ones."""
        batch = columns[:-1].T.to(self._dtype, copy=True, memory_format=torch.contiguous_format)
        wanted = (len(batch), self._outputs)
        with calling(self._whose, f"on a batch of shape {tuple(batch.shape)}"):
            self._module.train(training)
            found = self._module(batch)
        if not isinstance(found, Tensor) or found.shape != wanted:
            what = f"shape {tuple(found.shape)}" if isinstance(found, Tensor) else type(found)
            raise SmootherFault(
                f"{self._whose} returned {what} for a batch of shape {tuple(batch.shape)}. It "
                f"must return a tensor of shape (batch, outputs), which is {wanted} here."
            )
        if training and not found.isfinite().all():
            raise self._not_finite("returned a value that is")
        return found

    def _not_finite(self, what: str) -> SmootherFault:
        return SmootherFault(
            f"{self._whose} {what} NaN or infinite, after {self._steps} steps of training. Its "
            "inputs are finite, and of either sign. If it has diverged, lower its learning_rate."
        )


def _matrix(values: Tensor) -> Tensor:
    """As the optimiser takes it, (1, rows, columns)."""
    return values.detach().reshape(1, len(values) if values.ndim else 1, -1)
