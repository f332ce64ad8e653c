"""What a tree holds, and trees made from others."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np

from torchfpk.expressions import algebra
from torchfpk.expressions.algebra import Call, ContinuousStep, Node, Product, Signal, Sum, Variable


def children(node: Node) -> tuple[Node, ...]:
    """The nodes directly below one."""
    match node:
        case Sum(_, parts) | Product(parts):
            return tuple(child for child, _ in parts)
        case Call(_, arguments):
            return arguments
    return ()


def walk(node: Node) -> Iterator[Node]:
    """A node and every node below it."""
    pending = [node]
    while pending:
        yield (node := pending.pop())
        pending += children(node)


def is_larger(node: Node, size: int) -> bool:
    """Whether a tree has more nodes than this. It stops counting there."""
    return next(islice(walk(node), size, None), None) is not None


def states_in(node: Node) -> frozenset[int]:
    """The states that a node depends on."""
    return frozenset(n.index for n in walk(node) if isinstance(n, Variable) and n.index is not None)


def is_timed(node: Node) -> bool:
    """Whether a node depends on the time, directly or through a signal."""
    return any(isinstance(n, Signal) or n == Variable(None) for n in walk(node))


def rebuild(node: Node, change: Callable[[Node], Sum]) -> Sum:
    """A node in normal form, with `change` applied to each of its children."""
    match node:
        case Sum(constant, terms):
            return algebra.add([(Sum(constant), 1.0), *((change(n), c) for n, c in terms)])
        case Product(factors):
            return algebra.multiply((change(n), exponent) for n, exponent in factors)
        case ContinuousStep(name, (argument,)) if (changed := change(argument)).terms:
            return algebra.term(ContinuousStep(name, (changed,)))
        case Call("pow", (base, exponent)):
            return algebra.power(change(base), change(exponent))
        case Call(name, arguments):
            return algebra.call(name, [change(argument) for argument in arguments])
    return algebra.term(node)


def separate_time(trees: Iterable[Sum], first: int) -> tuple[tuple[Sum, ...], tuple[Sum, ...]]:
    """The trees with each largest part that holds time and no state taken out, and those parts.

    Part k is replaced by `Variable(first + k)`, so the trees that are left hold no time.
    """
    parts: dict[Sum, int] = {}

    def taken(part: Sum) -> Sum:
        return algebra.term(Variable(first + parts.setdefault(part, len(parts))))

    def separated(node: Node) -> Sum:
        if not is_timed(node):
            return algebra.term(node)
        if not states_in(node):
            return taken(algebra.term(node))
        match node:
            case Sum(constant, terms) if free := tuple(p for p in terms if not states_in(p[0])):
                rest = ((separated(n), c) for n, c in terms if states_in(n))
                return algebra.add([*rest, (taken(Sum(constant, free)), 1.0)])
            case Product(factors) if alone := tuple(p for p in factors if not states_in(p[0])):
                others = ((separated(n), e) for n, e in factors if states_in(n))
                part = algebra.multiply((algebra.term(n), e) for n, e in alone)
                return algebra.multiply([*others, (taken(part), 1)])
        return rebuild(node, separated)

    return tuple([separated(tree) for tree in trees]), tuple(parts)


def combine_states(tree: Sum, states: int) -> tuple[Sum, np.ndarray]:
    """The tree in new variables, and the matrix that gives them from the states and the time.

    Each linear combination of states, and maybe of the time, that stands in a sum becomes one
    variable. So does each state that stands alone. The matrix's last column is the time's.
    """
    rows: dict[tuple[float, ...], int] = {}

    def combination(weights: dict[int, float]) -> tuple[Sum, float]:
        leading = weights[min(weights)]
        row = tuple(weights.get(state, 0.0) / leading for state in range(states + 1))
        return algebra.term(Variable(rows.setdefault(row, len(rows)))), leading

    def combined(node: Node) -> Sum:
        if isinstance(node, Variable) and node.index is not None:
            return combination({node.index: 1.0})[0]
        if not isinstance(node, Sum):
            return rebuild(node, combined)
        weights, others = {}, []
        linear = any(isinstance(part, Variable) and states_in(part) for part, _ in node.terms)
        for part, weight in node.terms:
            if isinstance(part, Variable) and linear:
                weights[states if part.index is None else part.index] = weight
            else:
                others.append((combined(part), weight))
        others += [combination(weights)] if linear else []
        return algebra.add([(Sum(node.constant), 1.0), *others])

    return combined(tree), np.array(list(rows))


def ratio(first: Node, second: Node) -> float | None:
    """The constant c for which first = c * second, if their terms show one."""
    above, below = _expanded(first), _expanded(second)
    if above.keys() != below.keys() or not above:
        return None
    ratios = [above[key] / below[key] for key in above]
    return ratios[0] if max(ratios) - min(ratios) <= 1e-14 * abs(ratios[0]) else None


def _expanded(node: Node) -> dict[Node | None, float]:
    """The coefficient of each term with brackets multiplied out. The constant's key is None."""
    if not isinstance(node, Sum):
        return {node: 1.0}
    found: dict[Node | None, float] = {None: node.constant}
    for child, weight in node.terms:
        for key, coefficient in _expanded(child).items():
            found[key] = found.get(key, 0.0) + weight * coefficient
    return {key: coefficient for key, coefficient in found.items() if coefficient}
