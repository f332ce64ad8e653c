"""Expressions to closures over torch operations.

These run at every step of every path, so each is built once from as few operations as the normal
form allows. They change no tensor in place. The closure of a bare
variable returns that variable's own tensor.

A part that holds no state is worked out in the precision of the time, and then takes the type and
device of the states. So a time in float64 places a short pulse in a run in float32.
"""

from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

from torchfpk.expressions.algebra import Call, Node, Product, Signal, Sum, Variable
from torchfpk.expressions.trees import is_timed, separate_time, states_in

Evaluator = Callable[[Tensor, Sequence[Tensor]], Tensor]
_Operation = Callable[[Tensor, Tensor, Sequence[Tensor]], Tensor]  # (value so far, time, states)

_LARGEST_FUSED = torch.finfo(torch.float32).max  # a larger `alpha` raises in float32


def entry(expression: Sum) -> Callable[[Tensor, Sequence[Tensor]], Tensor | float]:
    """A function of the time and the states. A constant comes back as a Python float."""
    if not expression.terms:
        constant = expression.constant
        return lambda t, y: constant
    if not is_timed(expression):
        return _evaluator(expression)
    used = max(states_in(expression), default=-1) + 1
    (tree,), parts = separate_time([expression], used)
    rest, forces = _evaluator(tree), [_evaluator(part) for part in parts]

    def timed(t: Tensor, y: Sequence[Tensor]) -> Tensor:
        like = y[0] if len(y) else t
        return rest(t, [*y[:used], *(force(t, ()).to(like) for force in forces)])

    return timed


def _evaluator(node: Node) -> Evaluator:
    match node:
        case Variable(None):
            return lambda t, y: t
        case Variable(int(index)):
            return lambda t, y: y[index]
        case Signal():
            return _signal(node)
        case Sum():
            return _sum(node)
        case Product():
            return _product(node.factors)
        case Call("pow", (base, exponent)):
            return _power(base, exponent)
        case Call(name, (argument,)):
            function, inner = unary(name), _evaluator(argument)
            return lambda t, y: function(inner(t, y))
        case Call(name, (first, *others)):
            return _chain(_evaluator(first), [_extremum(name, other) for other in others])
    raise AssertionError(node)


def unary(name: str) -> Callable[[Tensor], Tensor]:
    """An allowed function of one argument."""
    return _heaviside if name == "step" else getattr(torch, name)


def _heaviside(value: Tensor) -> Tensor:
    return (value >= 0).to(value.dtype)


def _signal(node: Signal) -> Evaluator:
    @cache
    def table(device: torch.device) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False):
            return torch.tensor(node.times, device=device), torch.tensor(node.values, device=device)

    def interpolate(t: Tensor, y: Sequence[Tensor]) -> Tensor:
        times, values = table(t.device)
        now = t.double().contiguous()
        after = torch.searchsorted(times, now, right=True).clamp(1, len(times) - 1)
        low, high = times.take(after - 1), times.take(after)
        share = ((now - low) / (high - low)).clamp(0, 1)
        return torch.lerp(values.take(after - 1), values.take(after), share)

    return interpolate


def _chain(first: Evaluator, steps: Sequence[_Operation]) -> Evaluator:
    # A loop, since nested closures would recurse as deep as a sum is long.
    def chain(t: Tensor, y: Sequence[Tensor]) -> Tensor:
        value = first(t, y)
        for step in steps:
            value = step(value, t, y)
        return value

    return chain if steps else first


def _sum(node: Sum) -> Evaluator:
    # Later terms get their coefficient, and one multiplication, fused into the addition. So the
    # first should be the term that has least to gain from that.
    terms = sorted(node.terms, key=lambda term: (term[1] != 1, isinstance(term[0], Product)))
    (head, scale), constant = terms[0], node.constant
    steps = [_add(*term) for term in terms[1:]]
    if scale != 1 and constant != 0 and abs(scale) < _LARGEST_FUSED:
        steps.insert(0, lambda value, t, y: torch.rsub(value, constant, alpha=-scale))
        return _chain(_evaluator(head), steps)
    if scale != 1:
        steps.insert(0, lambda value, t, y: value * scale)
    if constant != 0:
        steps.append(lambda value, t, y: value + constant)
    return _chain(_evaluator(head), steps)


def _add(node: Node, coefficient: float) -> _Operation:
    if abs(coefficient) >= _LARGEST_FUSED:
        scaled = _evaluator(node)
        return lambda value, t, y: value + scaled(t, y) * coefficient
    if isinstance(node, Product) and (operands := _fused_operands(node.factors)):
        fused, left, right = operands
        return lambda value, t, y: fused(value, left(t, y), right(t, y), value=coefficient)
    whole = _evaluator(node)
    return lambda value, t, y: torch.add(value, whole(t, y), alpha=coefficient)


def _fused_operands(
    factors: Sequence[tuple[Node, int]],
) -> tuple[Callable[..., Tensor], Evaluator, Evaluator] | None:
    """A product as the two operands of addcmul or addcdiv, if that saves an operation."""
    above, below = _fraction(factors)
    if above and below:
        return torch.addcdiv, _product(above), _product(below)
    if len(above) > 1:
        return torch.addcmul, _product(above[:-1]), _product(above[-1:])
    if above and isinstance(above[0][0], Variable) and above[0][1] == 2:
        base = _evaluator(above[0][0])
        return torch.addcmul, base, base
    return None


def _fraction(
    factors: Sequence[tuple[Node, int]],
) -> tuple[list[tuple[Node, int]], list[tuple[Node, int]]]:
    return [(n, e) for n, e in factors if e > 0], [(n, -e) for n, e in factors if e < 0]


def _product(factors: Sequence[tuple[Node, int]]) -> Evaluator:
    above, below = _fraction(factors)
    if not below:
        first, *others = (_whole_power(_evaluator(node), exponent) for node, exponent in above)
        return _chain(first, [_times(other) for other in others])
    denominator = _product(below)
    if not above:
        return lambda t, y: torch.reciprocal(denominator(t, y))
    numerator = _product(above)
    return lambda t, y: numerator(t, y) / denominator(t, y)


def _times(factor: Evaluator) -> _Operation:
    return lambda value, t, y: value * factor(t, y)


def _whole_power(base: Evaluator, exponent: int) -> Evaluator:
    # torch.pow multiplies for a cube. Above that it takes a logarithm, which is far slower.
    if exponent == 1:
        return base
    if exponent == 3:
        return lambda t, y: torch.pow(base(t, y), 3)
    odd_bits = [bit == "1" for bit in f"{exponent:b}"[1:]]

    def by_squaring(t: Tensor, y: Sequence[Tensor]) -> Tensor:
        value = factor = base(t, y)
        for odd in odd_bits:
            value = value * value * factor if odd else value * value
        return value

    return by_squaring


def _power(base: Sum, exponent: Sum) -> Evaluator:
    lower, upper = _evaluator(base), entry(exponent)
    return lambda t, y: torch.pow(lower(t, y), upper(t, y))


def _extremum(name: str, argument: Sum) -> _Operation:
    if not argument.terms:
        clamp, bound = torch.clamp_max if name == "min" else torch.clamp_min, argument.constant
        return lambda value, t, y: clamp(value, bound)
    choose, other = torch.minimum if name == "min" else torch.maximum, _evaluator(argument)
    return lambda value, t, y: choose(value, other(t, y))
