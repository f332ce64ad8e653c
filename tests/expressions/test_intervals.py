import numpy as np
import pytest

from torchfpk.expressions import arrays, functions
from torchfpk.expressions.intervals import enclose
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
