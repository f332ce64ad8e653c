"""Rewriting the forms that lose their digits near zero, such as u/(1 - exp(-u))."""

from torchfpk.expressions.algebra import (
    Call,
    ContinuousStep,
    Node,
    Product,
    Sum,
    add,
    call,
    multiply,
    term,
)
from torchfpk.expressions.trees import is_larger, ratio, rebuild

_SERIES = {
    "asin": (0, 1 / 6, 0),
    "asinh": (0, -1 / 6, 0),
    "atan": (0, -1 / 3, 0),
    "expm1": (1 / 2, 1 / 6, 1 / 24),
    "log1p": (-1 / 2, 1 / 3, -1 / 4),
    "sin": (0, -1 / 6, 0),
    "sinh": (0, 1 / 6, 0),
    "tan": (0, 1 / 3, 0),
    "tanh": (0, -1 / 3, 0),
}
"""The coefficients of u, u^2 and u^3 in f(u)/u."""

_LARGEST = 200  # nodes in u, which the quotient repeats many times
_NEAR = 0.01  # the series is good to 2e-9 within this, and the quotient's slope to 1e-5 beyond it


def without_cancellation(node: Node) -> Sum:
    """The same function, accurate where it was a difference of nearly equal numbers or 0/0."""
    tree = rebuild(node, without_cancellation)
    match tree:
        case Sum(constant, ((Call("exp", arguments), weight),)) if constant == -weight:
            return term(call("expm1", arguments), weight)
        case Sum(constant, ((Call("cos", (angle,)), weight),)) if constant == -weight:
            return term(multiply([(call("sin", [term(angle, 0.5)]), 2)]), 2 * constant)
        case Sum(0.0, ((Call("log", (Sum(1.0, terms),)), weight),)):
            return term(call("log1p", [Sum(0.0, terms)]), weight)
        case Sum(0.0, ((Product(factors), weight),)) if isinstance(node, Product):
            return term(_with_limits(list(factors)), weight)
    return tree


def _with_limits(factors: list[tuple[Node, int]]) -> Sum:
    """A product in which each f(u) that stands across the bar from u is joined with it."""
    quotients = []
    for i, (function, _) in enumerate(factors):
        if not (isinstance(function, Call) and function.name in _SERIES):
            continue
        (argument,) = function.arguments
        if is_larger(argument, _LARGEST):
            continue
        for j, (other, opposite) in enumerate(factors):
            exponent = factors[i][1]
            if exponent * opposite < 0 and (scale := ratio(argument, other)):
                shared = min(abs(exponent), abs(opposite)) * (1 if exponent > 0 else -1)
                factors[i], factors[j] = (function, exponent - shared), (other, opposite + shared)
                quotients += [(_quotient(function.name, argument), shared), (Sum(scale), shared)]
    return multiply([*((term(node), e) for node, e in factors if e), *quotients])


def _quotient(name: str, u: Sum) -> Sum:
    """f(u)/u, by its series near zero. Both branches are finite everywhere."""
    near = term(ContinuousStep("step", (add([(Sum(_NEAR), 1.0), (call("abs", [u]), -1.0)]),)))
    far = add([(Sum(1.0), 1.0), (near, -1.0)])
    small, large = multiply([(u, 1), (near, 1)]), add([(u, 1.0), (near, 0.5)])
    series = ((multiply([(small, n)]), c) for n, c in enumerate(_SERIES[name], 1))
    direct = multiply([(far, 1), (call(name, [large]), 1), (large, -1)])
    return add([(near, 1.0), *series, (direct, 1.0)])
