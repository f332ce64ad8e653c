import numpy as np
import pytest

from torchfpk.expressions import arrays, functions
from torchfpk.expressions.calculus import derivative
from torchfpk.expressions.parser import parse
from torchfpk.model.equations import symbols

KNOWN = symbols(["x", "v"], {})
T, X, V = np.array(0.3), np.array([0.21, 0.55, 0.8]), np.array(0.6)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x*v + 0.1)" for name in functions.UNARY),
        "x^3*v/(1 + x^2)^2",
        "x^v + v^x + x^x + x^1.5 + (x + t)^70/1e3",
        "max(x, v, 0.3) + min(x^2, 1 - x)*cos(t)",
        "abs(x - 0.5)^1.5*sign(x - 0.5)",
        "sqrt(max(x - 0.5, 0)) + max(x - 0.5, 0)^0.3",
        "(x - 0.55)/(1 - exp(-(x - 0.55)/10))",
    ],
)
def test_a_derivative_is_the_limit_of_differences(text):
    tree = parse(text, KNOWN, "f")
    above, below = (arrays.evaluate(tree, T, [X + h, V]) for h in (1e-6, -1e-6))
    slope = arrays.evaluate(derivative(tree, 0), T, [X, V])
    assert slope == pytest.approx((above - below) / 2e-6, rel=1e-6, abs=1e-8)
