import pytest

from torchfpk.model import Model


@pytest.fixture
def make():
    """Builds a pendulum, with any fields changed."""

    def make(**changes):
        fields = {
            "state": ["x", "v"],
            "params": {"c": 0.5},
            "drift": ["v", "-c*v - sin(x)"],
            "sigma": [[0], [0.3]],
            "hurst": 0.7,
            "initial": {"mean": [0, 0], "cov": 0.05},
            "snapshots": [1, 4],
        }
        return Model.from_dict(fields | changes)

    return make
