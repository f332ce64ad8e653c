"""A drift that jumps, as smooth formulas for the two sides of each surface at which it does.

Switch j is the surface u_j(t, y) = 0. Its side is the variable `size + j`, which is 1 where u_j is
positive and 0 where it is negative.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from torchfpk.expressions.algebra import Call, Node, Product, Sum, Variable, add, multiply, term
from torchfpk.expressions.calculus import derivative
from torchfpk.expressions.jumps import state_jump
from torchfpk.expressions.trees import ratio, rebuild, states_in, walk


@dataclass(frozen=True, eq=False)
class Switches:
    """Trees in the states and the sides."""

    levels: tuple[Sum, ...]  # each u_j
    drift: tuple[Sum, ...]
    jumps: dict[tuple[int, int], Sum]  # (i, j): the drift of state i on side 1, less that on side 0
    gains: dict[tuple[int, int], Sum]  # (k, j): the same for the rate of change of u_k
    ties: tuple[float, ...]  # the side that the formula gives to u_j = 0: 1/2 for sign, 1 for step
    pivots: dict[int, tuple[int, Sum]]  # a state, and its value that puts it on surface j

    @property
    def coupled(self) -> bool:
        """Whether one switch moves the level of another, as friction between two blocks does."""
        return any(k != j for k, j in self.gains)


def find_switches(written: Sequence[Sum], drift: Sequence[Sum]) -> Switches | None:
    """Those of the `written` drift, within one that may have Ito's term too.

    `floor`, and a switch whose own argument jumps, stay in the formulas as they are.
    """
    size, levels, ties = len(drift), list[Sum](), list[float]()
    for node in (node for tree in written for node in walk(_with_signs(tree))):
        if _is_switch(node) and _place(node, levels) is None:
            assert isinstance(node, Call)
            levels.append(node.arguments[0])
            ties.append(0.5 if node.name == "sign" else 1.0)
    if not (levels and any(state_jump(_with_signs(tree)) for tree in written)):
        return None
    sided = tuple(_with_sides(_with_signs(tree), levels, size) for tree in drift)
    jumps = {
        (i, j): add((_with_value(tree, size + j, side), 2 * side - 1) for side in (1.0, 0.0))
        for i, tree in enumerate(sided)
        for j in (index - size for index in sorted(states_in(tree)) if index >= size)
    }
    gains: dict[tuple[int, int], Sum] = {}
    pivots: dict[int, tuple[int, Sum]] = {}
    for (i, j), jump in jumps.items():
        for k in (k for k, level in enumerate(levels) if i in states_in(level)):
            slope = derivative(levels[k], i)
            part = multiply([(slope, 1), (jump, 1)])
            gains[k, j] = add([(gains.get((k, j), Sum(0.0)), 1.0), (part, 1.0)])
            if k == j and slope.constant and not slope.terms:
                pivots[j] = i, term(_with_value(levels[k], i, 0.0), -1 / slope.constant)
    return Switches(tuple(levels), sided, jumps, gains, tuple(ties), pivots)


def _is_switch(node: Node) -> bool:
    if type(node) is not Call or node.name not in ("sign", "step"):
        return False
    return bool(states_in(node)) and not state_jump(node.arguments[0])


def _place(node: Node, levels: Sequence[Sum]) -> tuple[int, bool] | None:
    """The surface at which a node switches, and whether it rises with that surface's level."""
    assert isinstance(node, Call)
    scales = enumerate(ratio(node.arguments[0], level) for level in levels)
    return next(((j, scale > 0) for j, scale in scales if scale), None)


def _with_sides(node: Node, levels: Sequence[Sum], size: int) -> Sum:
    if not (_is_switch(node) and (place := _place(node, levels))):
        return rebuild(node, partial(_with_sides, levels=levels, size=size))
    assert isinstance(node, Call)
    low, high = (-1.0 if node.name == "sign" else 0.0, 1.0)[:: 1 if place[1] else -1]
    return Sum(low, ((Variable(size + place[0]), high - low),))


def _with_value(node: Node, index: int, value: float) -> Sum:
    if node == Variable(index):
        return Sum(value)
    return rebuild(node, partial(_with_value, index=index, value=value))


def _with_signs(node: Node) -> Sum:
    """With sign(u) for u/abs(u) and for abs(u)/u."""
    if not isinstance(node, Product):
        return rebuild(node, _with_signs)
    factors = list(node.factors)
    for first, (size, exponent) in enumerate(factors):
        if isinstance(size, Call) and size.name == "abs" and abs(exponent) == 1:
            for second, (other, opposite) in enumerate(factors):
                if opposite == -exponent and (scale := ratio(other, size.arguments[0])):
                    factors[first] = Call("sign", size.arguments), 1
                    factors[second] = Sum(scale), opposite
                    break
    return multiply((_with_signs(term(factor)), exponent) for factor, exponent in factors)
