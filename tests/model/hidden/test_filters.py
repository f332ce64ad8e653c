import numpy as np
import pytest

from torchfpk.model.hidden.filters import caputo, delay, delay_states


def transfer(own, s):
    solved = np.linalg.solve(
        s[:, None, None] * np.eye(len(own.gains)) - own.matrix, own.gains[None, :, None]
    )
    return solved[..., 0] @ own.weights + own.direct + own.lumped * s


@pytest.mark.parametrize("order", [0.02, 0.37, 0.98])
@pytest.mark.parametrize(("frequency", "horizon"), [(1.3, 20), (4e5, 0.1), (1e-6, 1e7)])
def test_a_fractional_derivative_over_its_band(order, frequency, horizon):
    own = caputo(order, frequency, horizon, 3.0)
    s = 1 / horizon + 1j * np.geomspace(1 / horizon, frequency, 30)
    np.testing.assert_allclose(transfer(own, s), s**order, rtol=3e-3)
    assert own.weights @ own.rest + own.direct == pytest.approx(0, abs=1e-9 * frequency**order)
    assert -own.matrix.min() <= 3.001 * frequency


@pytest.mark.parametrize("tau", [0, 0.01, 0.2, 1.9, 13, 70])
def test_a_delay_has_its_phase(tau):
    own, s = delay(tau, delay_states(tau, 1.0, True)), 1j * np.linspace(0, 1, 9)
    np.testing.assert_allclose(transfer(own, s), np.exp(-s * tau), atol=5e-3)
    assert np.count_nonzero(own.matrix) <= 2 * len(own.gains)
