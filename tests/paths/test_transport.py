import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz

from torchfpk import Model
from torchfpk.paths.clock import Clock
from torchfpk.paths.transport import Transport

NOISES = {
    "fractional": ({"kind": "fractional", "hurst": "a"}, 0.5),
    "jonswap": ({"kind": "jonswap", "hs": 2, "tp": "a"}, 6.3),
    "band": ({"kind": "spectrum", "density": "f < a", "unit": "Hz", "sides": 1}, 0.41),
}


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("batch", [7, 200])
def test_the_covariance_changes_as_the_noise_does(name, batch):
    (entry, value), clock = NOISES[name], Clock(19.0, 150)
    fields = {"drift": [0], "sigma": [[1]], "initial": {"mean": [0]}, "snapshots": [19]}
    origin, *sides = (
        Model(state=["x"], noise=entry, params={"a": value * k}, **fields).problem.system.noises[0]
        for k in (1, 1.002, 0.998)
    )
    own, after, before = (toeplitz(n.covariance(149, clock.dt)) for n in (origin, *sides))
    units = torch.eye(150, dtype=torch.float64).split(batch, 1)
    maps = [
        torch.cat(
            [Transport(origin, side, clock, torch.device("cpu"))(u) for u in units], 1
        ).numpy()
        for side in sides
    ]
    found = maps[0] @ own @ maps[0].T - maps[1] @ own @ maps[1].T
    assert np.abs(found - (after - before)).max() < 0.01 * np.abs(after - before).max()
