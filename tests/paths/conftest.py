import pytest

from torchfpk import Model
from torchfpk.runtime import backend
from torchfpk.sampling.integrator import Walk


@pytest.fixture(params=["torch", "numba"])
def form(request):
    with backend.using(request.param):
        yield request.param


@pytest.fixture(scope="session")
def follow():
    """The states, and then each noise's scaled tangent, as (records, states, paths)."""

    def follow(system, starts, increments, clock):
        looks, noises = clock.record_steps, range(len(system.noises))
        walk = Walk(system, clock.dt, clock.steps, starts, starts.shape[1], looks, tangents=noises)
        return walk(starts, increments).values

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
