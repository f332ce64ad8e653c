"""What can be shown about GPUs without one, and tests that need one."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchfpk import InputError, TorchfpkError
from torchfpk.runtime.device import resolve_device
from torchfpk.runtime.modes import torch_modes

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

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        self.operations += 1
        self.waits += name in self.WAITS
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
            work = run("duffing", **SMALL, **finer, backend="torch").statistics
        seen.append([watch.waits, work["path_steps"], work["solver_steps"]])
    waits, path_steps, solver_steps = np.diff(seen, axis=0)[0]
    assert seen[0][0] > 50  # the count sees the one read per interval
    assert path_steps > 300 and solver_steps > 600
    assert waits < 30


@pytest.fixture
def backends(monkeypatch):
    """torch's precision switches on a machine with a GPU, reset afterwards."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    yield torch.backends
    for switch in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
        switch.fp32_precision = "none"


def precisions():
    cuda, cudnn, cpu = torch.backends.cuda, torch.backends.cudnn, torch.backends.mkldnn
    return [switch.fp32_precision for switch in (cuda.matmul, cudnn.conv, cpu.matmul, cpu.conv)]


def test_products_are_taken_in_full_and_the_callers_switch_is_restored(backends):
    backends.mkldnn.matmul.fp32_precision = "bf16"
    before = precisions()
    with torch_modes():
        assert precisions() == ["ieee"] * 4
    assert precisions() == before


def test_switches_still_follow_their_parent_afterwards(backends):
    backends.fp32_precision = "tf32"
    with torch_modes():
        assert precisions() == ["ieee"] * 4
    assert precisions() == ["tf32"] * 4
    backends.fp32_precision = "ieee"
    assert precisions()[0] == precisions()[2] == precisions()[3] == "ieee"


def test_the_first_thread_to_finish_does_not_undo_the_others_precision(backends):
    backends.cuda.matmul.fp32_precision = "tf32"
    first, second = torch_modes(), torch_modes()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        during = precisions()
        other.submit(second.__exit__, None, None, None).result()
    assert (during, precisions()[0]) == (["ieee"] * 4, "tf32")


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", ["neural", "conv"])
def test_the_callers_modes_change_nothing(run, name):
    model, changes = RUNS[name]
    expected = run(model, **SMALL | changes).evolution.pdf
    with torch.autocast("cpu"), default_dtype(torch.float16), np.errstate(all="raise"):
        found = run(model, **SMALL | changes).evolution.pdf
        assert torch.is_autocast_enabled("cpu")
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB"), "device=cpu"),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling"), "device=cpu"),
        (MemoryError(), "more memory"),
    ],
)
def test_a_lack_of_memory_names_the_remedy(error, message):
    with pytest.raises(TorchfpkError, match=message) as caught, torch_modes():
        raise error
    assert isinstance(caught.value, type(error))


def test_torchs_own_lack_of_memory_is_told_from_other_errors():
    with pytest.raises(TorchfpkError, match="more memory"), torch_modes():
        torch.empty(2**60, dtype=torch.uint8)
    with pytest.raises(RuntimeError, match="negative") as caught, torch_modes():
        torch.empty(-1)
    assert not isinstance(caught.value, TorchfpkError)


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


@pytest.mark.parametrize(("estimator", "within"), [("dlm", 1e-4), (NEURAL, 1e-2)])
def test_a_seed_gives_the_same_density_on_any_number_of_threads(run, request, estimator, within):
    """To round-off, which training amplifies. The caller's number of threads is left alone."""
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    short, found = SMALL | {"snapshots": [0.1]}, []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        found.append(run("duffing", **short, estimator=estimator, audit=False).evolution.pdf)
        assert torch.get_num_threads() == threads
    assert np.abs(found[1] - found[0]).sum() < within * found[0].sum()
