import numpy as np
import pytest

from torchfpk.model.noises import read_noises
from torchfpk.noise.fractional import Fractional
from torchfpk.noise.modes import fractional_modes
from torchfpk.noise.rational import fit_rational


@pytest.mark.parametrize("hurst", [0.03, 0.3, 0.5, 0.5 + 1e-9, 0.8, 0.98])
@pytest.mark.parametrize("unit", [1e-6, 40.0])
def test_the_modes_give_fractional_motion_its_variance(hurst, unit):
    modes, times = (
        fractional_modes(Fractional(hurst), unit, 1e4 * unit),
        np.geomspace(1, 1e4) * unit,
    )
    x = np.outer(times, modes.rates)
    variance = modes.white * times + 2 * (x + np.expm1(-x)) @ (modes.weights / modes.rates**2)
    np.testing.assert_allclose(variance, times ** (2 * hurst), rtol=1e-3)


@pytest.mark.parametrize(
    ("entry", "key", "tolerance"),
    [
        ({"kind": "ou", "tau": 0.7, "std": 3}, "tau", 1e-9),
        ({"kind": "kanai_tajimi", "omega_g": 4, "zeta_g": 0.3, "std": 2}, "omega_g", 1e-9),
        ({"kind": "jonswap", "hs": 3, "tp": 8}, "tp", 0.02),
        ({"kind": "kaimal", "std": 2, "length": 80, "speed": 12}, "length", 0.02),
    ],
)
def test_a_spectrum_and_its_derivative_are_followed(entry, key, tolerance):
    noise, near = (
        read_noises(entry | {key: entry[key] * f}, None, 1, {})[0][0] for f in (1, 1 + 1e-5)
    )
    fitted, omega = fit_rational(noise, 0.25, 0.25, 500), np.linspace(0.01, 12, 3000)
    own, other = (fitted.follow(each)[0].density(omega) for each in (noise, near))
    right, change = noise.density(omega), near.density(omega) - noise.density(omega)
    assert own.min() > 0 and np.abs(own - right).max() < tolerance * right.max()
    assert np.linalg.norm(other - own - change) < (1e-4 + 5 * tolerance) * np.linalg.norm(change)
