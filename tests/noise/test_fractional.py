from decimal import Decimal, getcontext

import numpy as np
import pytest
import torch

from torchfpk.noise.fractional import Fractional
from torchfpk.paths.increments import TorchIncrements


def exact(hurst, lag):
    getcontext().prec = 40
    power = [abs(Decimal(k)) ** Decimal(2 * hurst) for k in (lag + 1, lag, lag - 1)]
    return float((power[0] - 2 * power[1] + power[2]) / 2)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 3e-6), (torch.float64, 1e-11)])
@pytest.mark.parametrize("steps", [1, 2, 7, 100, 10_000])
@pytest.mark.parametrize("hurst", [0.01, 0.3, 0.5, 0.51, 0.8, 0.999])
def test_the_map_from_normals_has_the_exact_autocovariance(hurst, steps, dtype, tolerance):
    """With noise = A z the covariance is A A^T, and a row of A is a gradient. Nothing is drawn."""
    noise = TorchIncrements(Fractional(hurst).embedding(steps, 0.25), torch.empty(0, dtype=dtype))
    lags = sorted({0, min(1, steps - 1), steps // 3, steps - 1})
    normals = torch.zeros(len(lags), noise.width, dtype=dtype, requires_grad=True)
    increments = noise(normals.T).T
    assert increments.shape == (len(lags), steps) and increments.dtype == dtype
    (rows,) = torch.autograd.grad(increments[range(len(lags)), lags].sum(), normals)
    found = (rows.double() @ rows[0].double()) / 0.25 ** (2 * hurst)
    np.testing.assert_allclose(found, [exact(hurst, lag) for lag in lags], rtol=0, atol=tolerance)


@pytest.mark.parametrize("hurst", [0.2, 0.5, 0.75])
def test_samples_add_up_to_fractional_brownian_motion(hurst):
    noise = TorchIncrements(Fractional(hurst).embedding(50, 0.1), torch.empty(0))
    ends = noise(torch.randn(noise.width, 40_000, generator=torch.Generator().manual_seed(0))).sum(
        0
    )
    assert ends.var().item() == pytest.approx(5 ** (2 * hurst), rel=0.03)


@pytest.mark.parametrize("hurst", [0.1, 0.3])
def test_at_its_resolution_rough_noise_adds_a_quarter_percent_to_a_variance(hurst):
    """The increments' spectrum at an oscillator's frequency, against the noise's own."""
    noise = Fractional(hurst)
    dt, lags = noise.resolution, np.arange(1, 400_001)
    covariance = noise.covariance(len(lags), dt)
    window = np.exp(-((5 * lags / len(lags)) ** 4))
    found = (covariance[0] + 2 * covariance[1:] @ (np.cos(lags * dt) * window)) / (np.pi * dt)
    own = noise.density(np.array(1.0)) * np.sinc(dt / 2 / np.pi) ** 2
    assert found / own - 1 == pytest.approx(0.0025, rel=0.02)
