"""Finding where an expression jumps as a state changes."""

from torchfpk.expressions.algebra import Call, Node, Product, Sum
from torchfpk.expressions.functions import JUMPS
from torchfpk.expressions.trees import children, ratio, states_in


def state_jump(node: Node) -> str | None:
    """The name of a function by which it does. `sign(v)*v^2` does not, and nor does `step(t)`."""
    if type(node) is Call and node.name in JUMPS and states_in(node):
        return node.name
    below = children(node)
    if isinstance(node, Product):
        above = [factor for factor, exponent in node.factors if exponent > 0]
        below = tuple(_masked_switch(factor, above) or factor for factor in below)
    return next(filter(None, map(state_jump, below)), None)


def _masked_switch(factor: Node, others: list[Node]) -> Sum | None:
    """The argument of a factor that is a switch, if another factor is zero wherever it switches."""
    if isinstance(factor, Sum) and len(factor.terms) == 1:
        factor = factor.terms[0][0]
    if isinstance(factor, Call) and factor.name in ("sign", "step"):
        (argument,) = factor.arguments
        return argument if any(_vanishes(other, argument) for other in others) else None
    return None


def _vanishes(node: Node, argument: Sum) -> bool:
    """Whether a node is zero wherever the argument is."""
    if ratio(node, argument) is not None:
        return True
    match node:
        case Sum(0.0, terms):
            return all(_vanishes(child, argument) for child, _ in terms)
        case Product(factors) if all(exponent > 0 for _, exponent in factors):
            return any(_vanishes(child, argument) for child, _ in factors)
        case Call("abs" | "sqrt", (inner,)):
            return _vanishes(inner, argument)
        case Call("pow", (base, Sum(exponent, ()))):
            return exponent > 0 and _vanishes(base, argument)
    return False
