"""A condition as a margin: an expression that is zero or more just where the condition holds."""

from torchfpk.expressions.algebra import Call, Node, Product, Sum, call, term


def margin(condition: Node) -> Sum | None:
    """Of a comparison, a product of conditions (all hold) or a sum (any holds). Else None.

    The boundary itself counts, whether the comparison is strict or not.
    """
    match condition:
        case Call("step", (argument,)):
            return argument
        case Product(factors) if all(exponent > 0 for _, exponent in factors):
            return _joined("min", [margin(node) for node, _ in factors])
        case Sum(constant, terms) if all(abs(weight) == 1 for _, weight in terms):
            # A strict comparison is 1 less the opposite one.
            if terms and constant == sum(weight < 0 for _, weight in terms):
                parts = [(margin(node), weight) for node, weight in terms]
                return _joined("max", [part and term(part, weight) for part, weight in parts])
    return None


def _joined(extreme: str, parts: list[Sum | None]) -> Sum | None:
    found = [part for part in parts if part is not None]
    if len(found) < len(parts):
        return None
    return found[0] if len(found) == 1 else call(extreme, found)
