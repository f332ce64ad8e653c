"""Expressions in a normal form, with constants folded as they are built.

Every expression is a `Sum`. Nothing is cancelled between a numerator and a denominator, so
`x/x` keeps its singularity. A bracket with a constant in it is not multiplied out, so
`500*(T - 300)` subtracts first, as it was written. An undefined or infinite constant raises
ArithmeticError or ValueError.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from torchfpk.expressions.functions import UNARY


@dataclass(frozen=True)
class Variable:
    """The state of this index, or the time if there is none."""

    index: int | None


@dataclass(frozen=True, eq=False)
class Signal:
    """A function of time: a table, joined by straight lines."""

    name: str
    times: np.ndarray  # increasing
    values: np.ndarray


@dataclass(frozen=True)
class Sum:
    """constant + the sum of coefficient * node. With no terms, a plain number."""

    constant: float
    terms: tuple[tuple[Node, float], ...] = ()

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, (self.constant, *(c for _, c in self.terms)))):
            raise OverflowError


@dataclass(frozen=True)
class Product:
    """The product of node ** exponent, for whole exponents other than zero."""

    factors: tuple[tuple[Node, int], ...]


@dataclass(frozen=True)
class Call:
    """An allowed function, or "pow" for a power that is not whole."""

    name: str
    arguments: tuple[Sum, ...]


@dataclass(frozen=True)
class ContinuousStep(Call):
    """A step between two formulas that agree where they meet, so that it makes no jump."""


Node = Variable | Signal | Sum | Product | Call

_LARGEST_WHOLE_POWER = 64


def term(node: Node, coefficient: float = 1.0) -> Sum:
    """coefficient * node."""
    if coefficient == 0:
        return Sum(0.0)
    if isinstance(node, Sum):
        return add([(node, coefficient)])
    return Sum(0.0, ((node, coefficient),))


def add(parts: Iterable[tuple[Sum, float]]) -> Sum:
    """The sum of part * weight, with like terms gathered."""
    constant = 0.0
    terms: dict[Node, float] = {}
    for part, weight in parts:
        if part.terms and part.constant and abs(weight) != 1:
            terms[part] = terms.get(part, 0.0) + weight
            continue
        constant += weight * part.constant
        for node, coefficient in part.terms:
            terms[node] = terms.get(node, 0.0) + weight * coefficient
    return Sum(constant, tuple((node, c) for node, c in terms.items() if c != 0))


def multiply(parts: Iterable[tuple[Sum, int]]) -> Sum:
    """The product of part ** exponent, with constant factors gathered in front."""
    coefficient = 1.0
    exponents: dict[tuple[Node, bool], int] = {}
    for part, exponent in parts:
        scale, factors = _factorise(part)
        if exponent > 0:
            coefficient *= scale**exponent
        else:
            coefficient /= scale**-exponent
        for node, inner in factors:
            key = (node, inner * exponent > 0)
            exponents[key] = exponents.get(key, 0) + inner * exponent
    gathered = tuple((node, exponent) for (node, _), exponent in exponents.items())
    if not gathered:
        return Sum(coefficient)
    if any(abs(exponent) > 2**31 for _, exponent in gathered):
        raise OverflowError
    if len(gathered) == 1 and gathered[0][1] == 1:
        return term(gathered[0][0], coefficient)
    return term(Product(gathered), coefficient)


def power(base: Sum, exponent: Sum) -> Sum:
    """base ** exponent. A whole exponent is defined for a negative base too."""
    if not exponent.terms:
        value = exponent.constant
        if not base.terms:
            return Sum(math.pow(base.constant, value))
        if value == 0:
            return Sum(1.0)
        if value.is_integer() and abs(value) <= _LARGEST_WHOLE_POWER:
            return multiply([(base, int(value))])
    elif not base.terms:
        return call("exp", [term(exponent, math.log(base.constant))])
    return term(Call("pow", (base, exponent)))


def call(name: str, arguments: Sequence[Sum]) -> Sum:
    """An allowed function of its arguments. `min` and `max` keep at most one constant, last."""
    if name in UNARY:
        (argument,) = arguments
        if not argument.terms:
            return Sum(UNARY[name].scalar(argument.constant))
        return term(Call(name, (argument,)))
    varying = [argument for argument in arguments if argument.terms]
    constants = [argument.constant for argument in arguments if not argument.terms]
    bound = [Sum(min(constants) if name == "min" else max(constants))] if constants else []
    return term(Call(name, (*varying, *bound))) if varying else bound[0]


def _factorise(part: Sum) -> tuple[float, tuple[tuple[Node, int], ...]]:
    if not part.terms:
        return part.constant, ()
    if part.constant != 0 or len(part.terms) > 1:
        return 1.0, ((part, 1),)
    node, coefficient = part.terms[0]
    return coefficient, node.factors if isinstance(node, Product) else ((node, 1),)
