import numpy as np
import pytest
import torch
from scipy.linalg import cholesky, toeplitz

from torchfpk.noise.fractional import Fractional
from torchfpk.noise.recursion import advance, factorise
from torchfpk.paths.clock import Clock
from torchfpk.paths.normals import normals
from torchfpk.sampling.draws import quickest


@pytest.mark.parametrize("steps", [1, 7, 256, 700])
@pytest.mark.parametrize("hurst", [0.5001, 0.65, 0.9, 0.999])
def test_the_covariance_is_exact_between_every_two_steps(hurst, steps):
    noise = Fractional(hurst)
    recursion = noise.recursion(steps, 0.25)
    modes, rows = [np.zeros(steps)] * len(recursion.decay), []
    for normal, gains in zip(np.eye(steps), recursion.gains, strict=True):
        row, modes = advance(modes, normal, recursion.decay, gains)
        rows.append(row)
    right = toeplitz(noise.covariance(steps - 1, 0.25))
    found = np.array(rows) @ np.array(rows).T
    np.testing.assert_allclose(found, right, rtol=0, atol=1e-7 * right[0, 0])
    assert found.sum() == pytest.approx((steps * 0.25) ** (2 * hurst), rel=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("steps", [1, 64, 1001])
def test_the_draws_are_choleskys_factor_times_the_normals(steps, dtype, form):
    noise = Fractional(0.8)
    root = cholesky(toeplitz(noise.covariance(steps - 1, 1.0)), lower=True)
    found = torch.empty(steps, 32, dtype=dtype)
    quickest(noise, Clock(steps, steps), found).draw(found, 4, 2, 16)
    right = root @ normals(4, 2, steps, range(16, 48), found).double().numpy()
    np.testing.assert_allclose(found, right, rtol=0, atol=2e-5)


def test_what_cannot_be_factorised_is_left_to_the_circle():
    assert factorise(np.array([0.0]), np.array([0.6]), 50) is None
    assert factorise(np.array([0.0]), np.array([0.4]), 50) is not None
    assert not any(Fractional(hurst).recursion(100, 0.1) for hurst in (0.3, 0.5, 0.5 + 1e-12))
