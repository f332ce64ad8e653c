"""Expressions evaluated in NumPy, for the checks that are made before torch is imported."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from torchfpk.expressions.algebra import Call, Node, Product, Signal, Sum, Variable
from torchfpk.expressions.functions import UNARY


def evaluate(tree: Node, t: np.ndarray, states: Sequence[np.ndarray] = ()) -> np.ndarray:
    """The value in float64, in the shape that the arguments broadcast to. It may be NaN."""

    def value(node: Node) -> np.ndarray:
        match node:
            case Variable(index):
                return np.asarray(t if index is None else states[index], float)
            case Signal():
                return np.interp(t, node.times, node.values)
            case Sum(constant, terms):
                return sum((c * value(n) for n, c in terms), np.array(constant))
            case Product(factors):
                return math.prod((value(n) ** e for n, e in factors), start=np.array(1.0))
            case Call("pow", (base, exponent)):
                return value(base) ** value(exponent)
            case Call(name, (argument,)):
                return UNARY[name].array(value(argument))
            case Call(name, arguments):
                return reduce(np.minimum if name == "min" else np.maximum, map(value, arguments))
        raise AssertionError(node)

    with np.errstate(all="ignore"):
        return np.broadcast_to(value(tree), np.broadcast_shapes(*map(np.shape, (t, *states))))
