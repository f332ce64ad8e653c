import numpy as np
import pytest

from torchfpk.expressions import arrays, functions
from torchfpk.expressions.algebra import Signal, Variable, term
from torchfpk.expressions.intervals import enclose, may_be_undefined
from torchfpk.expressions.parser import parse
from torchfpk.model.equations import symbols


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(t)" for name in functions.UNARY),
        *("t^2", "t^3", "1/t", "1/t^2", "t^66", "t^-67", "t^0.3", "t^t"),
        "max(sin(3*t), t/4, 0.2) - min(t, -t)*cos(t)",
    ],
)
def test_the_bounds_hold_and_close(text):
    tree = parse(text, symbols([], {}), "f")
    rng = np.random.default_rng(0)
    early, width = rng.uniform(-4, 4, 500), 10 ** rng.uniform(-3, 1, 500)
    low, high = enclose([tree], early, early + width)[tree]
    inside = arrays.evaluate(tree, early + width * np.linspace(0, 1, 101)[:, None])
    slack = 1e-12 * np.abs(np.nan_to_num(inside))
    assert not ((inside < low - slack) | (inside > high + slack)).any()
    point = np.array([0.4])
    for bound in enclose([tree], point, point + 1e-12)[tree]:
        assert bound == pytest.approx(arrays.evaluate(tree, point), rel=1e-9)


def test_the_bounds_hold_over_a_box_of_states_and_across_a_signals_knots():
    random = np.random.default_rng(5)
    wave = Signal("wave", np.linspace(0, 3, 40), random.normal(size=40))
    known = {"t": term(Variable(None)), "x": term(Variable(0)), "wave": term(wave)}
    tree = parse("wave*x^2 - cos(3*x + t) + sqrt(x + 1)", known, "of")
    (early, late), (low, high) = np.sort(random.uniform([[[0]], [[-1.5]]], 3, (2, 2, 50)), axis=1)
    found = enclose([tree], early, late, {0: (low, high)})
    shares = random.uniform(size=(2, 2000, 1))
    values = arrays.evaluate(
        tree, early + (late - early) * shares[0], [low + (high - low) * shares[1]]
    )
    assert not ((values < found[tree][0]) | (values > found[tree][1])).any()
    np.testing.assert_array_equal(may_be_undefined(found), low < -1)
