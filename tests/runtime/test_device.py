"""What can be shown about GPUs without one, and tests that need one."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchfpk import InputError
from torchfpk.runtime.device import resolve_device

SMALL = {"snapshots": [0.5], "points": 41, "samples": 300}
NEURAL = {"name": "neural", "steps": 20, "blend": True}
RUNS = {
    "dlm": ("duffing", {"reference": {"name": "montecarlo", "samples": 500}}),
    "neural": ("tuned_damper", {"estimator": NEURAL, "bounds": None}),
    "guide": ("strong_memory", {"snapshots": [2]}),
    "conv": ("parametric", {"solver": {"name": "plain", "form": "conv"}, "points": 61}),
    "handover": (
        "linear",
        {"initial": {"mean": [0, 0]}, "bounds": None, "reference": "exact", "points": 81},
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_no_tensor_is_made_on_the_default_device(run, name):
    """A stray tensor would be a meta tensor, which holds no values and mixes with no other."""
    model, changes = RUNS[name]
    expected = run(model, **SMALL | changes).evolution.pdf
    with torch.device("meta"):
        found = run(model, **SMALL | changes).evolution.pdf
    np.testing.assert_array_equal(found, expected)


class Watch(TorchDispatchMode):
    """Counts operations, and those that would make the host wait for a GPU or copy to one."""

    WAITS = ("_local_scalar_dense", "nonzero", "lift_fresh", "_linalg_check_errors", "equal")

    def __init__(self):
        super().__init__()
        self.operations = self.waits = 0
        self.precisions = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        self.operations += 1
        self.waits += name in self.WAITS
        if name in ("addmm_", "convolution"):
            self.precisions.add(torch.backends.cuda.matmul.fp32_precision)
            self.precisions.add(torch.backends.cudnn.conv.fp32_precision)
        return function(*args, **(kwargs or {}))


def test_more_steps_bring_no_more_waits_for_the_device(run, monkeypatch):
    def counted(method):
        def call(*arguments, **options):
            watch.waits += 1
            return method(*arguments, **options)

        return call

    for method in ("tolist", "numpy", "cpu"):
        monkeypatch.setattr(torch.Tensor, method, counted(getattr(torch.Tensor, method)))
    seen = []
    for steps in (120, 480):
        with Watch() as watch:
            finer = {"paths": {"dt": 0.5 / steps}, "solver": {"dt": 0.25 / steps}}
            work = run("duffing", **SMALL, **finer).statistics
        seen.append([watch.waits, work["path_steps"], work["solver_steps"]])
    waits, path_steps, solver_steps = np.diff(seen, axis=0)[0]
    assert seen[0][0] > 50  # the count sees the one read per interval
    assert path_steps > 300 and solver_steps > 600
    assert waits < 30


def test_tf32_is_kept_out_of_the_stencils_and_the_callers_choice_is_restored(run, request):
    matmul = torch.backends.cuda.matmul
    request.addfinalizer(partial(setattr, matmul, "fp32_precision", matmul.fp32_precision))
    matmul.fp32_precision = "tf32"
    with Watch() as watch:
        run("duffing", **SMALL | {"snapshots": [0.1]})
    assert watch.precisions == {"ieee"}
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


def test_cuda_with_no_gpu_is_refused(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert resolve_device("auto").type == "cpu"
    with pytest.raises(InputError, match="device=cpu"):
        resolve_device("cuda:1")


@pytest.mark.cuda
@pytest.mark.parametrize("form", ["matrix", "conv"])
def test_cuda_equals_the_cpu_where_nothing_is_random(run, form):
    case = {"snapshots": [1], "solver": {"form": form}}
    cpu, cuda = (run("linear", device=device, **case).evolution for device in ("cpu", "cuda"))
    np.testing.assert_allclose(cuda.pdf, cpu.pdf, atol=2e-5)


@pytest.mark.cuda
@pytest.mark.parametrize("estimator", ["dlm", "neural"])
@pytest.mark.parametrize("model", ["vanderpol", "tuned_damper", "parametric"])
def test_cuda_agrees_with_the_cpu_to_the_sampling_error(run, model, estimator):
    """A GPU draws other random numbers from the same seed."""
    case = {"snapshots": [2], "estimator": estimator, "samples": 20_000}
    cpu, cuda = (run(model, device=device, **case).evolution for device in ("cpu", "cuda"))
    assert np.abs(cuda.pdf - cpu.pdf).sum() < 0.03 * cpu.pdf.sum()
