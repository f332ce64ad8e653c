"""The functions that an expression may call, and those that it may not."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Function(NamedTuple):
    """One function of one argument, for constants and for tensors."""

    scalar: Callable[[float], float]
    tensor: Callable[[Tensor], Tensor]


UNARY = {
    "abs": Function(abs, torch.abs),
    "acos": Function(math.acos, torch.acos),
    "asin": Function(math.asin, torch.asin),
    "asinh": Function(math.asinh, torch.asinh),
    "atan": Function(math.atan, torch.atan),
    "cos": Function(math.cos, torch.cos),
    "cosh": Function(math.cosh, torch.cosh),
    "erf": Function(math.erf, torch.erf),
    "exp": Function(math.exp, torch.exp),
    "expm1": Function(math.expm1, torch.expm1),
    "log": Function(math.log, torch.log),
    "log10": Function(math.log10, torch.log10),
    "log1p": Function(math.log1p, torch.log1p),
    "sigmoid": Function(lambda x: 0.5 + 0.5 * math.tanh(x / 2), torch.sigmoid),
    "sin": Function(math.sin, torch.sin),
    "sinh": Function(math.sinh, torch.sinh),
    "sqrt": Function(math.sqrt, torch.sqrt),
    "tan": Function(math.tan, torch.tan),
    "tanh": Function(math.tanh, torch.tanh),
}
EXTREMA = ("min", "max")
ALLOWED = (*UNARY, *EXTREMA)

SPELLINGS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "fabs": "abs"}
"""Names from other languages, for the error message to translate."""

SMOOTH_STEP = "(1 + tanh(x/eps))/2 with a small width eps"
_SMOOTH_FORMS = {
    ("sign", "sgn", "signum", "copysign"): "tanh(x/eps) with a small width eps, or abs(v)*v",
    ("step", "heaviside", "unitstep", "where", "if", "ifelse", "piecewise"): SMOOTH_STEP,
    ("floor", "ceil", "round", "trunc", "int"): f"a sum of steps, each {SMOOTH_STEP}",
    ("mod", "fmod", "rem", "frac", "atan2"): "a smooth periodic function such as sin(x)",
}
JUMPS = {name: form for names, form in _SMOOTH_FORMS.items() for name in names}
"""Discontinuous functions, each with the smooth form to use in its place."""
