"""A system's trees as vector code.

The code depends on the shape of the trees alone. Their numbers are read from an array, and whatever
depends on the time and on no state from a table, so a sweep over a parameter compiles once.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import chain
from operator import mul
from typing import Any

import numpy as np

from torchfpk.compiled import elementary
from torchfpk.compiled.simd import Pointer, Value
from torchfpk.expressions.algebra import Call, Node, Product, Sum, Variable
from torchfpk.expressions.arrays import evaluate
from torchfpk.expressions.calculus import derivative
from torchfpk.expressions.trees import separate_time, states_in, walk
from torchfpk.paths.derivatives import trees
from torchfpk.paths.heun import Field, Slopes, finite_slope
from torchfpk.problem import System


class Lowering:
    """The trees of one program, and the numbers that it has come to need."""

    def __init__(self, system: System, numbers: Pointer) -> None:
        self.size = size = len(system.names)
        entries, self._forces = separate_time(chain(*trees(system)), size)
        self.columns = [entries[first : first + size] for first in range(0, len(entries), size)]
        self.numbers: list[float] = []
        self._array = numbers

    @property
    def forces(self) -> int:
        return len(self._forces)

    def table(self, times: np.ndarray) -> np.ndarray:
        """(times, forces), in float64."""
        return np.reshape([evaluate(force, times) for force in self._forces], (-1, len(times))).T

    def number(self, value: float) -> Value:
        self.numbers.append(value)
        return self._array[len(self.numbers) - 1]


class Point:
    """The system at one state and one row of the table. A node is computed once."""

    def __init__(self, lowering: Lowering, state: Sequence[Value], row: Pointer) -> None:
        self._lowering, self._state, self._row = lowering, state, row
        self._known: dict[Node, Value] = {}

    def field(self, earlier: Field | None = None) -> Field:
        """Constant entries are those of `earlier`, which tells a step that they do not change."""
        kept = earlier and [earlier[0], *zip(*earlier[1], strict=True)]
        drift, *columns = (
            [
                kept[k][i] if kept and not tree.terms else self.entry(tree)
                for i, tree in enumerate(column)
            ]
            for k, column in enumerate(self._lowering.columns)
        )
        return drift, list(zip(*columns, strict=True))

    def slopes(self) -> list[Slopes]:
        """The sparse Jacobians of the drift and of each column of sigma."""
        return [
            {
                (i, j): self._slope(slope)
                for i, tree in enumerate(column)
                for j in sorted(states_in(tree))
                if j < self._lowering.size and (slope := derivative(tree, j)) != Sum(0.0)
            }
            for column in self._lowering.columns
        ]

    def entry(self, tree: Sum) -> Any:
        return 0.0 if tree == Sum(0.0) else self._computed(tree)

    def _slope(self, tree: Sum) -> Value:
        singular = any(
            isinstance(node, Call)
            or (isinstance(node, Product) and min(e for _, e in node.factors) < 0)
            for node in walk(tree)
        )
        return finite_slope(self._computed(tree)) if singular else self._computed(tree)

    def _value(self, node: Node) -> Value:
        if isinstance(node, Sum) and not node.terms:
            return self._computed(node)
        if node not in self._known:
            self._known[node] = self._computed(node)
        return self._known[node]

    def _computed(self, node: Node) -> Value:
        number, size = self._lowering.number, self._lowering.size
        match node:
            case Variable(int(index)):
                return self._state[index] if index < size else self._row[index - size]
            case Sum(constant, terms):
                # The simplest terms come first, since they are ready first.
                ordered = sorted(terms, key=lambda term: not isinstance(term[0], Variable))
                parts = [number(constant)] if constant or not terms else []
                first, *rest = parts + [number(c) * self._value(n) for n, c in ordered]
                return sum(rest, first)
            case Product(factors):
                above = [_whole_power(self._value(n), e) for n, e in factors if e > 0]
                below = [_whole_power(self._value(n), -e) for n, e in factors if e < 0]
                top = reduce(mul, above) if above else 1.0
                return top / reduce(mul, below) if below else reduce(mul, above)
            case Call("pow", (base, exponent)):
                return elementary.power(self._value(base), self._value(exponent))
            case Call(name, (argument,)):
                return elementary.UNARY[name](self._value(argument))
            case Call(name, arguments):
                bound = Value.clamp_max if name == "min" else Value.clamp_min
                values = map(self._value, arguments)
                return reduce(lambda a, b: bound(a, b).where(b.eq(b), b), values)
        raise AssertionError(node)


def _whole_power(base: Value, exponent: int) -> Value:
    value = base
    for bit in f"{exponent:b}"[1:]:
        value = value * value * base if bit == "1" else value * value
    return value
