import numpy as np
import pytest
import torch
from scipy.special import ndtr

from torchfpk import Model
from torchfpk.accuracy.step import settle_step

END, WIDTH = 20, 0.3
ROTATION = Model(
    state=["x", "v"],
    drift=["v", "-x"],
    sigma=[[0], [1e-6]],
    hurst=0.5,
    initial={"mean": [2, 0], "cov": WIDTH**2},
    snapshots=END,
)


def exact_error(dt):
    """Heun's method turns the Gaussian by too large an angle, and a shift's L1 is known."""
    shift = 2 * abs((1 + 1j * dt - dt**2 / 2) ** (END / dt) - np.exp(1j * END))
    return 2 * (2 * ndtr(shift / WIDTH / 2) - 1)


@pytest.mark.parametrize("target", [0.03, 0.004])
def test_the_step_meets_its_target_and_is_not_needlessly_small(target):
    dt, error = settle_step(ROTATION.problem, 0.1, target, 8192, 0, torch.empty(0))
    assert exact_error(0.1) > 0.15
    assert target / 3 < exact_error(dt) < 1.3 * target
    assert error == pytest.approx(exact_error(dt), rel=0.4)
