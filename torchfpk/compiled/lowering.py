"""A system's trees as vector code.

The code depends on the shape of the trees alone. Their numbers are read from an array, and whatever
depends on the time and on no state from a table, so a sweep over a parameter compiles once.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import chain
from operator import mul
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled import elementary
from torchfpk.compiled.simd import Pointer, Value
from torchfpk.expressions.algebra import Call, Node, Product, Sum, Variable
from torchfpk.expressions.arrays import evaluate
from torchfpk.expressions.calculus import derivative
from torchfpk.expressions.evaluation import unary
from torchfpk.expressions.trees import separate_time, states_in, walk
from torchfpk.paths.derivatives import trees
from torchfpk.paths.heun import Slopes, finite_slope
from torchfpk.problem import System


class Lowering:
    """The trees of one program, and the numbers that it has come to need."""

    def __init__(
        self, system: System, numbers: Pointer, others: Sequence[Sum] = (), sides: int = 0
    ) -> None:
        """`others` are more trees, which may hold so many `sides` as variables after the states."""
        self.size = size = len(system.names)
        self.variables, given = size + sides, [*chain(*trees(system)), *others]
        entries, self._forces = separate_time(given, self.variables)
        self.lowered = dict(zip(given, entries, strict=True))
        self.columns = [
            entries[first : first + size] for first in range(0, len(given) - len(others), size)
        ]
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

    _unary: Mapping[str, Callable[[Any], Any]] = elementary.UNARY
    _power: Callable[[Any, Any], Any] = staticmethod(elementary.power)

    def __init__(self, lowering: Lowering, state: Sequence[Value], row: Pointer) -> None:
        self._lowering, self._state, self._row = lowering, state, row
        self._known: dict[Node, Value] = {}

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
        number, size = self._lowering.number, self._lowering.variables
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
                return self._power(self._value(base), self._value(exponent))
            case Call(name, (argument,)):
                return self._unary[name](self._value(argument))
            case Call(name, arguments):
                bound, values = (
                    f"clamp_{'max' if name == 'min' else 'min'}",
                    map(self._value, arguments),
                )
                return reduce(lambda a, b: getattr(a, bound)(b).where(b.eq(b), b), values)
        raise AssertionError(node)


class _TensorPoint(Point):
    """The same operations in the same order, on tensors."""

    _unary = {name: unary(name) for name in elementary.UNARY}  # noqa: RUF012
    _power = staticmethod(torch.pow)


class _TensorLowering(Lowering):
    def __init__(self, system: System, like: Tensor) -> None:
        super().__init__(system, cast(Pointer, None))
        self._like = like

    def number(self, value: float) -> Any:
        return self._like.new_tensor(value, dtype=torch.float64).to(self._like)


def as_compiled(
    system: System, times: Tensor, states: Sequence[Tensor]
) -> list[tuple[list[Any], dict[tuple[int, int], Any]]]:
    """The entries and the slopes of the drift and of each column of sigma, at times (records, 1).

    They overflow and cancel where compiled code does, and nothing is compiled.
    """
    lowering = _TensorLowering(system, states[0])
    table = states[0].new_tensor(lowering.table(times[:, 0].cpu().numpy()).T[..., None])
    point = _TensorPoint(lowering, cast(Sequence[Value], states), cast(Pointer, table))
    pairs = zip(lowering.columns, point.slopes(), strict=True)
    return [(list(map(point.entry, column)), dict(slopes)) for column, slopes in pairs]


def _whole_power(base: Value, exponent: int) -> Value:
    value = base
    for bit in f"{exponent:b}"[1:]:
        value = value * value * base if bit == "1" else value * value
    return value
