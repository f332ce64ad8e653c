"""Elementary functions of `simd` vectors, to a few units in the last place of either precision.

The C library's take one number at a time. These reduce the argument and sum a Taylor series, with
no branch and no table.
"""

import math
from collections.abc import Callable
from decimal import Decimal
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from torchfpk.compiled.simd import Value

_PI = Decimal("3.14159265358979323846264338327950288419716939937510582")


class _Format(NamedTuple):
    whole: str  # the integer of the same size
    digits: int  # of the significand, as stored
    bias: int  # of the exponent
    number: type


_FORMATS = {
    "float": _Format("i32", 23, 127, np.float32),
    "double": _Format("i64", 52, 1023, np.float64),
}


def _series(x: Value, coefficient: Callable[[int], float], reach: float) -> Value:
    """The sum of coefficient(k) x^k, with the terms that count for |x| up to `reach`."""
    least = 2.0 ** -(_FORMATS[x.kind].digits + 1)
    terms = next(k for k in count(2) if abs(coefficient(k)) * reach**k < least)
    # Estrin's scheme, whose chain of dependent operations is short. The leading term comes last.
    parts: list[Any] = [coefficient(k) for k in range(1, terms)]
    square = x
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=False)
        parts = [low + square * high for low, high in pairs] + parts[len(parts) & -2 :]
        square = square * square
    return x * parts[0] + coefficient(0)


def _remainder(x: Value, multiple: Value, period: Decimal, parts: int) -> Value:
    """x - multiple * period, with the period in several numbers so that no digit is lost."""
    for _ in range(parts):
        part = float(_FORMATS[x.kind].number(period))
        x, period = multiple.fma(-part, x), period - Decimal(part)
    return x


def _two_to(power: Value) -> Value:
    form = _FORMATS[power.kind]
    bits = (power + (2.0**form.digits + form.bias)).cast("bitcast", form.whole)
    return (bits << form.digits).cast("bitcast", power.kind)


def _exponential(x: Value) -> tuple[Value, Value]:
    """n and p for which exp(x) = 2^n (1 + p)."""
    power = (x * (1 / math.log(2))).round()
    rest = _remainder(x, power, Decimal(2).ln(), 2)
    return power, rest * _series(rest, lambda k: 1 / math.factorial(k + 1), math.log(2) / 2)


def exp(x: Value) -> Value:
    """Below the smallest normal number it is 0, and within a factor of 1.5 of the largest, inf."""
    bias = _FORMATS[x.kind].bias
    power, part = _exponential(x.clamp_min(-bias * math.log(2)).clamp_max((bias + 1) * math.log(2)))
    return _two_to(power) * (part + 1.0)


def expm1(x: Value) -> Value:
    largest = (_FORMATS[x.kind].bias + 0.49) * math.log(2)
    power, part = _exponential(x.clamp_min(-40.0).clamp_max(largest))
    scale = _two_to(power)
    return (scale * part + (scale - 1.0)).where(~(x > largest), math.inf)


def log_of_normal(x: Value, power: Value | float = 0.0) -> Value:
    """log(x 2^power) for an x that is known to be positive, finite and not subnormal."""
    form = _FORMATS[x.kind]
    root_half = np.array(form.number(0.5**0.5)).view(f"i{(form.digits + 12) // 8}")
    bits = x.cast("bitcast", form.whole)
    exponent = (bits - int(root_half)) >> form.digits
    near_one = (bits - (exponent << form.digits)).cast("bitcast", x.kind)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    rest = ratio * _series(ratio * ratio, lambda k: 2 / (2 * k + 1), 0.03)
    return (exponent.cast("sitofp", x.kind) + power) * math.log(2) + rest


def log(x: Value) -> Value:
    tiny = x < 1e-30
    shift = x.program.value(-64, x.kind).where(tiny, 0.0)
    found = log_of_normal((x * 2.0**64).where(tiny, x), shift)
    edge = x.where(x >= 0.0, math.nan).where(~x.eq(0.0), -math.inf)
    return found.where((x > 0.0) & (x < math.inf), edge)


def log1p(x: Value) -> Value:
    rounded = x + 1.0
    lost = (x - (rounded - 1.0)) / rounded
    return log(rounded) + lost.where(lost.eq(lost), 0.0)


def sin_of_small(x: Value) -> Value:
    """For |x| up to pi/2."""
    return x * _series(x * x, lambda k: (-1) ** k / math.factorial(2 * k + 1), 2.5)


def _sine(x: Value, shift: float) -> Value:
    """sin(x + shift pi)."""
    turns = (x * (1 / math.pi) + shift).round()
    rest = _remainder(x, turns - shift, _PI, 3).clamp_min(-2.0).clamp_max(2.0)
    value = sin_of_small(rest)
    return value.where((turns * 0.5).floor().eq(turns * 0.5), -value)


def tanh(x: Value) -> Value:
    grown = expm1((x.abs() * 2.0).clamp_max(40.0))
    return (grown / (grown + 2.0)).copysign(x)


def sinh(x: Value) -> Value:
    grown = expm1(x.abs())
    return (grown * (0.5 + 0.5 / (grown + 1.0))).copysign(x)


def cosh(x: Value) -> Value:
    grown = exp(x.abs())
    return 0.5 * grown + 0.5 / grown


def asinh(x: Value) -> Value:
    size = x.abs()
    moderate = size < 1e9
    excess = size + size * size / (1.0 + (1.0 + size * size).sqrt())
    found = log1p(excess.where(moderate, size))
    return found.where(moderate, found + math.log(2)).copysign(x)


def atan(x: Value) -> Value:
    size = x.abs()
    below = (1.0 / size).where(size > 1.0, size)
    high = below > math.tan(math.pi / 8)
    small = ((below - 1.0) / (below + 1.0)).where(high, below)
    angle = small * _series(small * small, lambda k: (-1) ** k / (2 * k + 1), 0.172)
    angle = (angle + math.pi / 4).where(high, angle)
    return (math.pi / 2 - angle).where(size > 1.0, angle).copysign(x)


def erf(x: Value) -> Value:
    """From the series whose terms are all positive, in x over the reach at which erf is 1."""
    reach = 4.0 if x.kind == "float" else 6.0
    size = x.abs().clamp_max(reach)
    square = size * size

    def coefficient(k: int) -> float:
        return math.prod(2 * reach**2 / (2 * j + 3) for j in range(k)) * math.exp(-(reach**2))

    total = _series(square * reach**-2, coefficient, 1.0) * (2 * math.exp(reach**2) / math.pi**0.5)
    return (size * exp(-square) * total).clamp_max(1.0).copysign(x)


def power(base: Value, exponent: Value) -> Value:
    """Its relative error grows with the logarithm of the result."""
    size = exp(exponent * log(base.abs())).where(~exponent.eq(0.0), 1.0)
    even = (exponent * 0.5).floor().eq(exponent * 0.5)
    signed = size.where(even, -size).where(exponent.floor().eq(exponent), math.nan)
    return signed.where(base < 0.0, size)


def _sign(x: Value) -> Value:
    return x.program.value(1, x.kind).copysign(x).where(x.abs() > 0.0, x)


UNARY: dict[str, Callable[[Value], Value]] = {
    "abs": Value.abs,
    "acos": lambda x: 2.0 * atan(((1.0 - x) / (1.0 + x)).sqrt()),
    "asin": lambda x: atan(x / ((1.0 - x) * (1.0 + x)).sqrt()),
    "asinh": asinh,
    "atan": atan,
    "cos": lambda x: _sine(x, 0.5),
    "cosh": cosh,
    "erf": erf,
    "exp": exp,
    "expm1": expm1,
    "floor": Value.floor,
    "log": log,
    "log10": lambda x: log(x) * (1 / math.log(10)),
    "log1p": log1p,
    "sigmoid": lambda x: 1.0 / (1.0 + exp(-x)),
    "sign": _sign,
    "sin": lambda x: _sine(x, 0.0),
    "sinh": sinh,
    "sqrt": Value.sqrt,
    "step": lambda x: (_sign(x) + 1.0).clamp_max(1.0),
    "tan": lambda x: _sine(x, 0.0) / _sine(x, 0.5),
    "tanh": tanh,
}
