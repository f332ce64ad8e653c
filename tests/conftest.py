import dataclasses
import os
import signal

import pytest
import torch

from torchfpk import Model, pipeline
from torchfpk.runtime import backend
from torchfpk.sampling.integrator import Integrator
from torchfpk.settings import Settings

SMALL = """\
name: small
state: [x, v]
params: {damping: 0.5}
drift: [v, -damping*v - sin(x)]
sigma: [[0], [0.5]]
hurst: 0.7
initial: {mean: [0, 0], cov: 0.1}
snapshots: [0.2, 0.5]
bounds: [[-2.5, 2.5], [-2.5, 2.5]]
points: 41
"""


def pytest_configure(config):
    # A shell starts a background job with Ctrl-C ignored, and some tests send it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Compiled code stays out of the home folder.
    os.environ.setdefault("TORCHFPK_CACHE", str(config.rootpath / "build" / "kernels"))
    config.addinivalue_line("markers", "cuda: needs a GPU, and is skipped without one")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")


@pytest.fixture(scope="session")
def run():
    """The first solution of a model, or of a bundled one by name. Fields and settings mix."""

    def run(model, **changes):
        model = Model.bundled(model) if isinstance(model, str) else model
        names = {field.name for field in dataclasses.fields(Settings)}
        fields = {key: changes.pop(key) for key in set(changes) - names}
        settings = Settings.from_dict({"device": "cpu", "audit": False} | changes)
        return pipeline.run(model.replace(**fields).problem, settings)[0]

    return run


@pytest.fixture(scope="session")
def failed():
    """The checks that a solution failed, with their messages."""
    return lambda solution: {c.name: c.message for c in solution.checks if not c.passed}


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    """An empty working folder but for small.yaml, which solves in a fraction of a second."""
    (tmp_path / "small.yaml").write_text(SMALL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    return tmp_path


@pytest.fixture(params=["torch", "numba"])
def form(request):
    with backend.using(request.param):
        yield request.param


@pytest.fixture(scope="session")
def follow():
    """The states, and then each noise's scaled tangent, as (records, states, paths)."""

    def follow(system, starts, increments, clock):
        integrator = Integrator(system, clock, starts, tangents=range(len(system.noises)))
        return integrator(starts, increments).values

    return follow


@pytest.fixture(scope="session")
def system():
    """One of x, or of x and v, that starts from a point at zero under white noise by default."""

    def system(drift, sigma, **fields):
        state = fields.pop("state", None) or ["x", "v"][: len(sigma)]
        defaults = {"initial": {"mean": [0] * len(state), "cov": 0}, "snapshots": [1]}
        defaults |= {} if "noise" in fields else {"hurst": 0.5}
        return Model(state=state, drift=drift, sigma=sigma, **defaults | fields).problem.system

    return system
