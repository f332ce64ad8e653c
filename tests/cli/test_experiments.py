from collections import Counter

import numpy as np
import pytest
from torch.overrides import TorchFunctionMode

import torchfpk
from torchfpk.cli.run import main


class Calls(TorchFunctionMode):
    """Counts torch's functions by name, and the convolutions by their kernels' shapes too."""

    def __init__(self):
        super().__init__()
        self.seen = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.seen[function.__name__] += 1
        if function.__name__ == "conv2d":
            self.seen[tuple(args[1].shape[2:])] += 1
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(
    "estimator", [["estimator=dlm"], ["estimator=neural", "estimator.steps=4"]]
)
def test_the_torch_experiment_runs_torch_alone_and_gives_the_defaults_density(estimator):
    common = ["model=duffing", "model.snapshots=[0.4]", "samples=5000", "plots=false", *estimator]
    assert main([*common, "audit=false", "hydra.run.dir=default"]) == 0
    with Calls() as calls:
        assert main([*common, "experiment=torch", "hydra.run.dir=torch"]) == 0
    default, plain = torchfpk.load("default"), torchfpk.load("torch")

    def backends(result):
        return {v for k, v in result.summary["statistics"].items() if k.endswith("_backend")}

    assert backends(plain) == {"torch"}
    assert "numba" in backends(default)
    assert calls.seen["scatter_reduce_"] > 0
    assert min(calls.seen[13, 1], calls.seen[1, 13]) > plain.summary["statistics"]["solver_steps"]
    assert bool(calls.seen[3, 3]) == (estimator == ["estimator=dlm"])
    assert np.abs(plain.density() - default.density()).sum() < 1e-3 * default.density().sum()
