"""The functions that an expression may call."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Unary(NamedTuple):
    """One function of one argument, for constants and for arrays."""

    scalar: Callable[[float], float]
    array: Callable[[np.ndarray], np.ndarray]


UNARY = {
    "abs": Unary(abs, np.abs),
    "acos": Unary(math.acos, np.arccos),
    "asin": Unary(math.asin, np.arcsin),
    "asinh": Unary(math.asinh, np.arcsinh),
    "atan": Unary(math.atan, np.arctan),
    "cos": Unary(math.cos, np.cos),
    "cosh": Unary(math.cosh, np.cosh),
    "erf": Unary(math.erf, np.vectorize(math.erf, otypes=[float])),
    "exp": Unary(math.exp, np.exp),
    "expm1": Unary(math.expm1, np.expm1),
    "floor": Unary(lambda x: float(math.floor(x)), np.floor),
    "log": Unary(math.log, np.log),
    "log10": Unary(math.log10, np.log10),
    "log1p": Unary(math.log1p, np.log1p),
    "sigmoid": Unary(lambda x: 0.5 + 0.5 * math.tanh(x / 2), lambda x: 1 / (1 + np.exp(-x))),
    "sign": Unary(lambda x: float(np.sign(x)), np.sign),
    "sin": Unary(math.sin, np.sin),
    "sinh": Unary(math.sinh, np.sinh),
    "sqrt": Unary(math.sqrt, np.sqrt),
    "step": Unary(lambda x: float(x >= 0), lambda x: np.heaviside(x, 1.0)),
    "tan": Unary(math.tan, np.tan),
    "tanh": Unary(math.tanh, np.tanh),
}
EXTREMA = ("min", "max")

JUMPS = {
    "sign": "tanh(v/eps) for sign(v)",
    "step": "(1 + tanh(x/eps))/2 for step(x) or x > 0",
    "floor": "a sum of terms (1 + tanh(x/eps))/2 for floor or mod",
}
"""The discontinuous functions of a tree, each with its smooth form."""

DERIVED = ("heaviside", "ceil", "mod")
"""Functions that the parser writes in terms of the discontinuous ones."""

ALLOWED = (*UNARY, *EXTREMA, *DERIVED)
RESERVED = tuple(name for name in ALLOWED if name not in (*JUMPS, *DERIVED))
"""Names that a model may not take. The others, such as `step`, are common names for parameters."""

SPELLINGS = {
    "ln": "log",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "fabs": "abs",
    "sgn": "sign",
    "signum": "sign",
    "copysign": "sign",
    "unitstep": "step",
    "fmod": "mod",
    "rem": "mod",
    "frac": "mod",
    "round": "floor",
    "trunc": "floor",
    "int": "floor",
}
"""Names from other languages, for the error message to translate."""
