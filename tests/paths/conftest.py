import pytest

from torchfpk import Model
from torchfpk.runtime import backend


@pytest.fixture(params=["torch", "numba"])
def form(request):
    with backend.using(request.param):
        yield request.param


@pytest.fixture(scope="session")
def system():
    """One of x, or of x and v, that starts from a point at zero under white noise by default."""

    def system(drift, sigma, **fields):
        state = fields.pop("state", None) or ["x", "v"][: len(sigma)]
        defaults = {"initial": {"mean": [0] * len(state), "cov": 0}, "snapshots": [1]}
        defaults |= {} if "noise" in fields else {"hurst": 0.5}
        return Model(state=state, drift=drift, sigma=sigma, **defaults | fields).problem.system

    return system
