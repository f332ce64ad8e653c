"""Each recipe in the cookbook gives the figure that it prints, and that figure is right."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

PAGE = (Path(__file__).parents[2] / "docs" / "cookbook.md").read_text("utf-8")
IMPORTS = re.search(r"(?s)```python\n(.*?)```", PAGE)[1]
RECIPES = dict(re.findall(r"(?s)\n## ([^\n]*).*?```python\n(.*?)```", PAGE))


def fractional_deviation():
    """The double integral of the impulse response against H (2H - 1) |u|^(2H - 2)."""
    overlap = lambda u: (math.exp(-2 * u) - math.exp(-2 * (4 - u))) / 4  # noqa: E731
    return 0.3 * math.sqrt(2 * 0.28 * quad(overlap, 0, 2, weight="alg", wvar=(-0.6, 0))[0])


def mean_phase():
    """The sum of the phases drifts freely, and their difference is in a tilted well."""
    gap = np.linspace(-2, 2, 2001)
    weight = np.exp((0.4 * gap + 2 * np.cos(gap)) / 0.2**2)
    return 1.2 * 6 - np.average(gap, weights=weight) / 2 - 2 * math.pi


def low_rate():
    scale = 0.2**2 * (1 - math.exp(-2)) / 4
    return stats.ncx2(4 * 0.05 / 0.2**2, 0.03 * math.exp(-2) / scale, scale=scale).cdf(0.02)


def capsizing(paths=100_000, dt=0.1):
    """Monte Carlo by leapfrog, in which a ship that is far over stays there."""
    rng = np.random.default_rng(0)
    x, v = rng.normal(0, 0.1, (2, paths))
    kept = math.exp(-0.3 * dt)
    for _ in range(round(10 / dt)):
        v += (x * x * x - x) * dt / 2
        x += v * dt / 2
        v = kept * v + rng.normal(0, 0.25 * math.sqrt((1 - kept**2) / 0.6), paths)
        x = (x + v * dt / 2).clip(-5, 5)
        v += (x * x * x - x) * dt / 2
    return np.mean(np.abs(x) > 1)


def heston_deviation(k=1.5, theta=0.04, xi=0.6, rho=-0.7):
    """y is the integral of sqrt(v) (dW - xi (1 - exp(-k u))/(2 k) dZ), u before the end."""
    gain = lambda u: xi * (1 - math.exp(-k * u)) / (2 * k)  # noqa: E731
    return math.sqrt(theta * quad(lambda u: 1 - 2 * rho * gain(u) + gain(u) ** 2, 0, 1)[0])


def deeper_well():
    x = np.linspace(-4, 4, 4000)
    return np.average(x > 0, weights=np.exp((x**2 / 2 - x**4 / 4 + 0.1 * x) / 0.32))


RIGHT = {
    "One state": fractional_deviation,
    "A pendulum that goes over the top": lambda: 2 * stats.vonmises(2).sf(math.pi / 2),
    "Phase oscillators": mean_phase,
    "Ito's calculus": lambda: 1,
    "A state that stays positive": low_rate,
    "A volatility that touches zero": heston_deviation,
    "A pulse": lambda: math.exp(-0.5) * math.sin(0.75**0.5) / 0.75**0.5,
    "A ship that can capsize": capsizing,
    "Dry friction": lambda: math.exp(-2),
    "A block that sticks": lambda: 0.014,  # by the implicit steps of tests/paths/test_filippov.py
    "A random parameter": lambda: 2 * math.exp(-2 + 0.04 * 2**2 / 2),
    "A stationary density": deeper_well,
}


@pytest.mark.filterwarnings("ignore::torchfpk.AccuracyWarning")
@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe(title):
    scope, right = {}, RIGHT[title]()
    exec(IMPORTS + RECIPES[title], scope)
    printed = float(RECIPES[title].rsplit("#")[-1])
    assert printed == pytest.approx(right, rel=0.03 if "capsize" in title else 1e-3)
    assert float(scope["answer"]) == pytest.approx(right, rel=0.1 if right < 0.1 else 0.02)
