"""Derivatives of expressions, as expressions. A jump has the derivative zero."""

import math
from collections.abc import Callable

from torchfpk.expressions.algebra import (
    Call,
    Node,
    Product,
    Sum,
    Variable,
    add,
    call,
    multiply,
    power,
    term,
)
from torchfpk.expressions.functions import EXTREMA, JUMPS
from torchfpk.expressions.trees import states_in, walk

_ZERO, _ONE = Sum(0.0), Sum(1.0)


def derivative(tree: Node, index: int) -> Sum:
    """The derivative with respect to one state."""
    if index not in states_in(tree):
        return _ZERO
    match tree:
        case Variable():
            return _ONE
        case Sum(_, terms):
            return add((derivative(node, index), weight) for node, weight in terms)
        case Product(factors):
            return add((_by_factor(factors, k, index), e) for k, (_, e) in enumerate(factors))
        case Call("pow", (base, exponent)):
            return _of_power(base, exponent, index)
        case Call(name, (first, *others)) if name in EXTREMA:
            second = others[0] if len(others) == 1 else call(name, others)
            sign = 1.0 if name == "max" else -1.0
            leads = call("step", [add([(first, sign), (second, -sign)])])
            trails = add([(_ONE, 1.0), (leads, -1.0)])
            sides = ((leads, first), (trails, second))
            return add((_times(side, derivative(node, index)), 1.0) for side, node in sides)
        case Call(name, (argument,)) if name not in JUMPS:
            inner = derivative(argument, index)
            return _times(_SLOPES[name](_off_zero(argument, inner, name == "sqrt")), inner)
    return _ZERO


def _by_factor(factors: tuple[tuple[Node, int], ...], chosen: int, index: int) -> Sum:
    """One term of the product rule, less its exponent."""
    slope = derivative(factors[chosen][0], index)
    lowered = ((term(node), e - (k == chosen)) for k, (node, e) in enumerate(factors))
    return multiply([*(part for part in lowered if part[1]), (slope, 1)])


def _of_power(base: Sum, exponent: Sum, index: int) -> Sum:
    inner = derivative(base, index)
    steep = bool(exponent.terms) or exponent.constant < 1
    lowered = power(_off_zero(base, inner, steep), add([(exponent, 1.0), (_ONE, -1.0)]))
    by_exponent = _times(power(base, exponent), call("log", [base]), derivative(exponent, index))
    return add([(_times(exponent, lowered, inner), 1.0), (by_exponent, 1.0)])


def _off_zero(argument: Sum, inner: Sum, steep: bool) -> Sum:
    """An argument, raised by one where it is flat if the function is infinitely steep at zero.

    The chain rule then gives 0 for sqrt(max(x, 0)) at negative x, and not infinity times 0.
    """
    if not (steep and any(isinstance(n, Call) and n.name in JUMPS for n in walk(inner))):
        return argument
    flat = call("step", [term(call("abs", [inner]), -1.0)])
    return add([(argument, 1.0), (flat, 1.0)])


def _times(*factors: Sum) -> Sum:
    return multiply((factor, 1) for factor in factors)


def _one_plus_square(u: Sum, sign: float) -> Sum:
    return add([(_ONE, 1.0), (_times(u, u), sign)])


def _over(below: Sum, above: float = 1.0) -> Sum:
    return term(multiply([(below, -1)]), above)


_SLOPES: dict[str, Callable[[Sum], Sum]] = {
    "abs": lambda u: call("sign", [u]),
    "acos": lambda u: _over(call("sqrt", [_one_plus_square(u, -1)]), -1.0),
    "asin": lambda u: _over(call("sqrt", [_one_plus_square(u, -1)])),
    "asinh": lambda u: _over(call("sqrt", [_one_plus_square(u, 1)])),
    "atan": lambda u: _over(_one_plus_square(u, 1)),
    "cos": lambda u: term(call("sin", [u]), -1.0),
    "cosh": lambda u: call("sinh", [u]),
    "erf": lambda u: term(call("exp", [term(_times(u, u), -1.0)]), 2 / math.sqrt(math.pi)),
    "exp": lambda u: call("exp", [u]),
    "expm1": lambda u: call("exp", [u]),
    "log": _over,
    "log10": lambda u: _over(u, 1 / math.log(10)),
    "log1p": lambda u: _over(add([(_ONE, 1.0), (u, 1.0)])),
    "sigmoid": lambda u: _times(s := call("sigmoid", [u]), add([(_ONE, 1.0), (s, -1.0)])),
    "sin": lambda u: call("cos", [u]),
    "sinh": lambda u: call("cosh", [u]),
    "sqrt": lambda u: _over(call("sqrt", [u]), 0.5),
    "tan": lambda u: _one_plus_square(call("tan", [u]), 1),
    "tanh": lambda u: _one_plus_square(call("tanh", [u]), -1),
}
