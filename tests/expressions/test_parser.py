import math
import re

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from torchfpk.errors import InputError
from torchfpk.expressions import evaluation, functions
from torchfpk.expressions.parser import parse
from torchfpk.model.equations import symbols

T, X, V = 0.3, -1.5, 0.7
KNOWN = symbols(["x", "v"], {"k": 2.0, "m": 3.0, "zero": 0.0})
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=250)


def value(text):
    t, x, v = torch.tensor([T, X, V], dtype=torch.float64)
    return float(evaluation.entry(parse(text, KNOWN, "drift[1]"))(t, [x, v]))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^3", -3.375),
        ("x**m", -3.375),
        ("-x^2", -2.25),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("x^-2*v", 0.7 / 2.25),
        ("8/2/2", 2),
        ("1 - 2 - x", 0.5),
        ("k*x^2 + 1e-3 + .5 + 2.E1", 25.001),
        ("k^v", 2**0.7),
        ("v^x", 0.7**-1.5),
        ("abs(x)^1.5", 1.5**1.5),
        ("(x^2)^0.5", 1.5),
        ("x^0 + x^66", 1 + 1.5**66),
        ("abs(x)*x", -2.25),
        ("min(x, v) + max(x, v, 1, -3) + min(1, 2)", 0.5),
        ("cos(2*pi*t)", math.cos(0.6 * math.pi)),
        ("\u2212k\u00b7x\u00b2", -4.5),
        ("sign(x) + 2*step(v) + 4*heaviside(x) + 8*step(zero) + sign(zero)", 9),
        ("(x < v) + 2*(x >= v) + 4*(0 < t <= 0.3) + 8*(0 < t < 0.3) + 16*(zero > 0)", 5),
        ("floor(x) + 10*ceil(v) + mod(x, 2) + 2*v % 1", 8.9),
        ("1e40*x + 2e40*v", -1e39),
        (" + ".join(f"sin({i}*x)" for i in range(600)), sum(math.sin(i * X) for i in range(600))),
    ],
    ids=lambda item: str(item)[:30],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", functions.UNARY)
def test_a_function_folds_to_what_it_computes(name):
    assert value(f"{name}(v)") == pytest.approx(value(f"{name}(0.7)"), rel=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sgn(v)", "Did you mean 'sign'?"),
        ("Heaviside(x)", "Did you mean 'heaviside'?"),
        ("mod(t)", "two arguments"),
        ("t // 2", "floor(a/b)"),
        ("where(t > 1, 1, 0)", "3*(t > 1)"),
        ("x if v else 0", "3*(t > 1)"),
        ("zerro*x", "Did you mean 'zero'?"),
        ("tannh(x)", "Did you mean 'tanh'?"),
        ("ln(v)", "Did you mean 'log'?"),
        ("e^x", "exp(x)"),
        ("np.sin(x)", "without 'np.'"),
        ("__import__('os')", "unknown function"),
        ("x.real", "'.' is not allowed"),
        ("x[0]", "'[' is not allowed"),
        ("x; v", "';' is not allowed"),
        ("'x'", "is not allowed"),
        ("2x", "operator is missing"),
        ("k(x + 1)", "k*(...)"),
        ("sin", "sin(...)"),
        ("sin(x, v)", "one argument"),
        ("max(x)", "two arguments"),
        ("0,5*x", "decimal comma"),
        ("(x + 1", "')' is missing"),
        ("x + 1)", "out of place"),
        ("", "a number or a name"),
        ("nan*x", "finite"),
        ("x/zero", "divides by zero"),
        ("sqrt(-k)*x", "undefined"),
        ("(-k)^x", "undefined"),
        ("9**9**9**9", "too large"),
        ("1e999*x", "too large"),
        ("(" * 8 + "x" + ")^64" * 8, "too large"),
        ("(" * 2000 + "x" + ")" * 2000, "nested more than 50"),
        ("-" * 2000 + "x", "nested more than 50"),
        ("x" + "%v" * 100, "inside each other"),
        ("(0<" * 40 + "x" + "<1)" * 40, "inside each other"),
        ("x+" * 6000 + "x", "the limit is 10000"),
    ],
    ids=lambda item: item[:20],
)
def test_refusals_name_the_field_and_the_remedy(text, message):
    with pytest.raises(InputError, match=rf"drift\[1\].*{re.escape(message)}"):
        value(text)


def test_the_deepest_expression_allowed_can_be_evaluated():
    expected = X
    for _ in range(48):
        expected = math.sin(1 + V * expected)
    assert value("sin(1 + v*" * 48 + "x" + ")" * 48) == pytest.approx(expected)


def _leaves():
    named = st.sampled_from([("x", X), ("v", V), ("t", T), ("k", 2.0), ("zero", 0.0)])
    return named | st.sampled_from([1.0, 0.25, 3.0, 1e-2]).map(lambda c: (repr(c), c))


def _branches(inner):
    """Pairs of a text and its value, worked out in plain Python."""
    binary = [
        ("({} + {})", lambda a, b: a + b),
        ("({} - {})", lambda a, b: a - b),
        ("({} * {})", lambda a, b: a * b),
        ("({} / {})", lambda a, b: a / b if abs(b) > 1e-3 else math.nan),
        ("min({}, {})", lambda a, b: min(a, b) + 0 * (a + b)),
        ("max({}, {})", lambda a, b: max(a, b) + 0 * (a + b)),
    ]
    unary = [
        ("(-{})", lambda a: -a),
        ("tanh({})", math.tanh),
        ("abs({})", abs),
        *((f"({{}}^{n})", lambda a, n=n: a**n if abs(a) < 5 else math.nan) for n in (2, 3, 5)),
    ]
    return st.builds(
        lambda op, a, b: (op[0].format(a[0], b[0]), op[1](a[1], b[1])),
        st.sampled_from(binary),
        inner,
        inner,
    ) | st.builds(lambda op, a: (op[0].format(a[0]), op[1](a[1])), st.sampled_from(unary), inner)


@seeded
@given(st.recursive(_leaves(), _branches, max_leaves=12))
def test_simplifying_never_changes_the_value(case):
    text, expected = case
    assume(math.isfinite(expected))
    assert value(text) == pytest.approx(expected, rel=1e-8, abs=1e-8)


PIECES = [*"xvtk+-*/^(),. <%e", "**", "sin(", "max(", "log(", "0", "9", "1e308", "0.5", "pi"]


@seeded
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_is_either_arithmetic_or_refused_by_name(text):
    try:
        result = value(text)
    except InputError as error:
        assert str(error).startswith("drift[1] = ")
    else:
        assert isinstance(result, float)
