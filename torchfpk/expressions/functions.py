"""The functions that an expression may call."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Function(NamedTuple):
    """One function of one argument, for constants and for arrays."""

    scalar: Callable[[float], float]
    array: Callable[[np.ndarray], np.ndarray]


UNARY = {
    "abs": Function(abs, np.abs),
    "acos": Function(math.acos, np.arccos),
    "asin": Function(math.asin, np.arcsin),
    "asinh": Function(math.asinh, np.arcsinh),
    "atan": Function(math.atan, np.arctan),
    "cos": Function(math.cos, np.cos),
    "cosh": Function(math.cosh, np.cosh),
    "erf": Function(math.erf, np.vectorize(math.erf, otypes=[float])),
    "exp": Function(math.exp, np.exp),
    "expm1": Function(math.expm1, np.expm1),
    "floor": Function(lambda x: float(math.floor(x)), np.floor),
    "log": Function(math.log, np.log),
    "log10": Function(math.log10, np.log10),
    "log1p": Function(math.log1p, np.log1p),
    "sigmoid": Function(lambda x: 0.5 + 0.5 * math.tanh(x / 2), lambda x: 1 / (1 + np.exp(-x))),
    "sign": Function(lambda x: float(np.sign(x)), np.sign),
    "sin": Function(math.sin, np.sin),
    "sinh": Function(math.sinh, np.sinh),
    "sqrt": Function(math.sqrt, np.sqrt),
    "step": Function(lambda x: float(x >= 0), lambda x: np.heaviside(x, 1.0)),
    "tan": Function(math.tan, np.tan),
    "tanh": Function(math.tanh, np.tanh),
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
