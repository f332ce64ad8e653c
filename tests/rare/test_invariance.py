"""A first passage does not change with the way in which its question is put."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from torchfpk import Model, first_passage

pytestmark = pytest.mark.filterwarnings("error::torchfpk.AccuracyWarning")
SEEDED = settings(max_examples=2, derandomize=True, deadline=None, phases=[Phase.generate])


@st.composite
def constants(draw):
    """From a drawn seed, since numbers that are drawn directly tend to be round."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    ranges = {"a": (0.4, 2), "b": (0.1, 1), "f": (0.2, 0.8), "w": (1, 5), "level": (1.1, 1.5)}
    found = {name: random.uniform(*ends) for name, ends in ranges.items()}
    return found | {"unit": 10 ** random.uniform(-9, 9), "tick": 10 ** random.uniform(-9, 9)}


def ask(c, drift="-a*x - b*x^3 + f*sin(w*t)", of="x", level=None, sigma=0.6, **fields):
    fields = {"initial": {"mean": [0]}, "snapshots": 1.3} | fields
    params = {name: value for name, value in c.items() if name in set(drift + of) or name in drift}
    model = Model(state=["x"], drift=[drift], sigma=[[sigma]], params=params, hurst=0.5, **fields)
    passage = first_passage(model, of, c["level"] if level is None else level, 0.25)
    return passage.dataset.isel(time=0, level=0)


def later_snapshot(c):
    return ask(c, snapshots=[1.3, 23.7])


def other_units(c):
    unit, tick = c["unit"], c["tick"]
    drift = "unit/tick*(-a*x/unit - b*(x/unit)^3 + f*sin(w*t/tick))"
    return ask(c, drift, "x", c["level"] * unit, 0.6 * unit / tick**0.5, snapshots=1.3 * tick)


def shifted(c):
    drift = "-a*(x - 1e6) - b*(x - 1e6)^3 + f*sin(w*t)"
    return ask(c, drift, "x", c["level"] + 1e6, initial={"mean": [1e6]})


def rising_function(c):
    return ask(c, of="exp(7*x) + x^3", level=np.exp(7 * c["level"]) + c["level"] ** 3)


def force_as_a_signal(c):
    times = np.linspace(0, 1.3, 131)
    force = {"times": times, "values": c["f"] * np.sin(c["w"] * times)}
    return ask(c, "-a*x - b*x^3 + g", signals={"g": force})


def force_in_the_quantity(c):
    whole = "(x + f*(1 - cos(w*t))/w)"
    return ask(c, f"-a*{whole} - b*{whole}^3", whole)


@pytest.mark.parametrize(
    "changed",
    [
        later_snapshot,
        other_units,
        shifted,
        rising_function,
        force_as_a_signal,
        force_in_the_quantity,
    ],
)
@SEEDED
@given(c=constants())
def test_the_answer_is_the_same_within_its_error(changed, c):
    plain, other = ask(c), changed(c)
    error = np.hypot(plain["relative_error"], other["relative_error"])
    assert 0 < error < 0.35
    assert abs(np.log(other["probability"] / plain["probability"])) < 4 * error
