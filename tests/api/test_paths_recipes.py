"""The code in docs/paths.md runs, and its answers are right."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad

PAGE = (Path(__file__).parents[2] / "docs" / "paths.md").read_text("utf-8")


@pytest.fixture(scope="module")
def page():
    names = {}
    for code in re.findall(r"(?s)```python\n(.*?)```", PAGE):
        exec(code, names)
    return names


def linear_spectrum(omega):
    """One-sided, per rad/s: that of the noise, through the transfer function."""
    noise = math.gamma(2.4) * math.sin(0.7 * math.pi) / math.pi * omega**-0.4
    return 0.4**2 * noise / ((1 - omega**2) ** 2 + (0.2 * omega) ** 2)


def test_the_spectrum_is_that_of_the_transfer_function_and_a_stiff_spring_moves_it(page):
    frequency, spectra = page["frequency"], page["spectra"]
    ratio = spectra[0][5:205] / (2 * math.pi * linear_spectrum(2 * math.pi * frequency[5:205]))
    np.testing.assert_allclose(ratio.reshape(10, 20).mean(1), 1, atol=0.06)
    linear, stiff = (frequency[5 + spectra[cubic][5:].argmax()] for cubic in (0, 0.5))
    assert linear == pytest.approx(0.16, abs=0.006) and stiff > 0.175


def test_the_damage_lies_between_the_bounds_for_a_gaussian_process(page):
    """Rayleigh's narrow band is above rainflow counting, and the counting of ranges is below."""
    m0, m2, m4 = (
        sum(
            quad(lambda omega: omega**k * linear_spectrum(omega), *ends)[0]  # noqa: B023
            for ends in ((0, 1), (1, math.pi / 0.2))
        )
        for k in (0, 2, 4)
    )
    narrow = 600 * math.sqrt(m2 / m0) / (2 * math.pi) * (8 * m0) ** 1.5 * math.gamma(2.5) / 2000
    assert m2**2 / (m0 * m4) * narrow < page["damage"].mean() < narrow
