import numpy as np
import pytest
from scipy.special import sici

from torchfpk.noise.coloured import Coloured
from torchfpk.noise.exponentials import SPECTRAL_TOLERANCE
from torchfpk.noise.spectrum import Spectrum

FLAT = Coloured(Spectrum.of_table(np.array([0.0, 8]), np.ones(2)))  # K(u) = sin(8u) / u


def relaxing(tau):
    return Coloured(Spectrum.of_function(lambda w: 1 / (1 + (tau * w) ** 2)).with_std(1))


def weights(kernel, steps):
    powers = kernel.decay ** np.arange(steps)[:, None]
    return (kernel.unit * (powers @ part).real for part in (kernel.inner, kernel.oldest))


@pytest.mark.parametrize("tau", [1e-5, 0.03, 1, 1e4])
def test_an_exponential_memory_is_one_real_mode_whether_or_not_the_step_resolves_it(tau):
    noise, dt, times = relaxing(tau), 0.05, np.array([1e-9, 0.01, 0.05, 3, 100])
    kernel = noise.kernel(400, dt)
    assert kernel.decay == pytest.approx([np.exp(-dt / tau)], abs=1e-6)
    assert kernel.decay.dtype == float and noise.rate == 0
    for time in times:
        integral = -tau * np.expm1(-time / tau)
        assert noise.tangent_scale(time, time) == pytest.approx(integral, rel=1e-3)
    half = tau * (times + tau * np.expm1(-times / tau))  # of the variance of B
    assert noise.deviation(times[1:]) == pytest.approx(np.sqrt(2 * half[1:]), rel=2e-3)
    assert noise.tangent_scale(0, dt) == pytest.approx(half[2] / dt, rel=1e-3)
    assert kernel.unit * kernel.newest == pytest.approx(half[2] / dt, rel=1e-6)


def test_the_weights_of_a_hard_edge_add_up_to_the_sine_integral():
    steps, dt = 3000, 0.02
    kernel = FLAT.kernel(steps, dt)
    inner, oldest = weights(kernel, steps)
    found = kernel.unit * kernel.newest + np.r_[0, inner.cumsum()[:-1]] + oldest
    np.testing.assert_allclose(found, sici(8 * dt * np.arange(1, steps + 1))[0], rtol=2e-3)
    assert len(kernel.decay) <= 10 and FLAT.embedding(steps, dt).width < steps / 4


def test_ringing_sets_the_rate_and_the_scale_stays_at_its_first_maximum():
    assert FLAT.rate == pytest.approx(8 / np.pi, rel=0.01)
    assert FLAT.tangent_scale(0.2, 0.2) == pytest.approx(sici(1.6)[0], rel=1e-3)
    assert FLAT.tangent_scale(5, 900) == pytest.approx(sici(np.pi)[0], rel=0.03)


def test_a_raw_periodogram_is_still_fitted():
    density = np.random.default_rng(0).exponential(size=2000)
    noise, steps, dt = Coloured(Spectrum.of_table(np.linspace(0, 6, 2000), density)), 600, 0.2
    inner, _ = weights(noise.kernel(steps, dt), steps)
    exact = noise.covariance(steps, dt) / dt
    error, size = (np.abs(np.fft.rfft(w, 4 * steps)).max() for w in (inner - exact[1:], exact))
    assert error < SPECTRAL_TOLERANCE * size
