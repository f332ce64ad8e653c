"""Text to an expression, by a grammar that knows arithmetic and nothing else.

chain   = sum (("<" | ">" | "<=" | ">=") sum)*
sum     = product (("+" | "-") product)*
product = signed (("*" | "/" | "%") signed)*
signed  = ("+" | "-") signed | atom (("^" | "**") signed)?
atom    = number | name | name "(" chain ("," chain)* ")" | "(" chain ")"
"""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping

from torchfpk import limits
from torchfpk.errors import InputError, suggestion
from torchfpk.expressions import algebra, functions
from torchfpk.expressions.algebra import Sum, Variable
from torchfpk.expressions.cancellation import without_cancellation
from torchfpk.expressions.trees import is_larger, is_timed

NAME = re.compile(r"[^\W\d]\w*")
NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_TOKEN = re.compile(rf"{NUMBER.pattern}|{NAME.pattern}|\*\*|//|[<>=!]=|\S")
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u00b2": "^2", "\u00b3": "^3"}
)
_CONDITIONS = {"==", "!=", "if", "?", "and", "or", "&", "|", "where", "ifelse", "piecewise"}
_SWITCH = "Write a switch as a product with a comparison, as in 3*(t > 1) or 3*(1 < t < 2)."
_END = ""


Past = Callable[[str, int, float, bool], Sum]
"""What stands for a term in a state's past: from its text, the state, its number, and whether that
is a delay and not an order."""


def parse(text: str, symbols: Mapping[str, Sum], where: str, past: Past | None = None) -> Sum:
    """Parse `text`, in which `symbols` and pi are known. `where` names the field in errors.

    With `past`, it may hold caputo(x, order) and x(t - tau).
    """
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(
            f"{where} has {len(text)} characters, and the limit is {limits.EXPRESSION_LENGTH}. "
            "Shorten it."
        )
    tokens = _TOKEN.findall(unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY))
    try:
        return without_cancellation(_Parser(tokens, {"pi": Sum(math.pi), **symbols}, past).whole())
    except InputError as error:
        cause = str(error)
    except ZeroDivisionError:
        cause = "it divides by zero. Check the parameters."
    except OverflowError:
        cause = "a number in it is too large to represent. Check the powers, or rescale."
    except ValueError:
        cause = (
            "a constant in it is undefined, such as log(0), sqrt(-1) or a negative number to a "
            "power that is not whole. Check the parameters."
        )
    shown = text if len(text) <= 80 else text[:77] + "..."
    raise InputError(f"{where} = {shown!r}: {cause}")


class _Parser:
    def __init__(self, tokens: list[str], symbols: Mapping[str, Sum], past: Past | None) -> None:
        self.past = past
        self.tokens = [*tokens, _END]
        self.symbols = symbols
        self.position = 0
        self.depth = 0

    def whole(self) -> Sum:
        value = self.chain()
        self.expect(_END)
        return value

    def chain(self) -> Sum:
        left, holds = self.sum(), []
        while operator := self.accept("<", ">", "<=", ">="):
            right = _repeatable(self.sum())
            holds.append((_compare(left, operator, right), 1))
            left = right
        return algebra.multiply(holds) if holds else left

    def sum(self) -> Sum:
        parts = [(self.product(), 1.0)]
        while sign := self.accept("+", "-"):
            parts.append((self.product(), 1.0 if sign == "+" else -1.0))
        return parts[0][0] if len(parts) == 1 else algebra.add(parts)

    def product(self) -> Sum:
        parts = [(self.signed(), 1)]
        while operator := self.accept("*", "/", "%"):
            if operator == "%":
                parts = [(_derived("mod", [algebra.multiply(parts), self.signed()]), 1)]
            else:
                parts.append((self.signed(), 1 if operator == "*" else -1))
        return parts[0][0] if len(parts) == 1 else algebra.multiply(parts)

    def signed(self) -> Sum:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise InputError(f"it is nested more than {limits.EXPRESSION_DEPTH} deep. Flatten it.")
        if sign := self.accept("+", "-"):
            value = algebra.term(self.signed(), 1.0 if sign == "+" else -1.0)
        else:
            value = self.atom()
            if self.accept("^", "**"):
                value = algebra.power(value, self.signed())
        self.depth -= 1
        return value

    def atom(self) -> Sum:
        if self.accept("("):
            value = self.chain()
            self.expect(")")
            return value
        token = self.tokens[self.position]
        if NUMBER.fullmatch(token):
            self.position += 1
            return Sum(float(token))
        if not NAME.fullmatch(token):
            raise InputError(self.unexpected(operand=True))
        self.position += 1
        return self.call(token) if self.accept("(") else self.symbol(token)

    def symbol(self, name: str) -> Sum:
        if name in self.symbols:
            return self.symbols[name]
        if name in functions.ALLOWED:
            raise InputError(f"'{name}' is a function. Write {name}(...).")
        if self.tokens[self.position] == ".":
            raise InputError(f"only arithmetic is allowed. Write functions without '{name}.'.")
        if name.lower() in ("nan", "inf", "infinity"):
            raise InputError("every number must be finite.")
        if name == "e":
            raise InputError("unknown symbol 'e'. Write exp(x) for e^x, or add it to params.")
        raise InputError(f"unknown symbol '{name}'. {suggestion(name, self.symbols)}")

    def call(self, name: str) -> Sum:
        if name == "caputo" and name not in self.symbols:
            return self.fractional()
        if (state := _state(self.symbols.get(name))) is not None and (found := self.delayed(state)):
            return found
        if name in self.symbols:
            hidden = f" To use the function, rename this {name}." * (name in functions.ALLOWED)
            raise InputError(
                f"'{name}' is not a function. For a product, write {name}*(...).{hidden}"
            )
        if name.lower() in _CONDITIONS:
            raise InputError(f"there is no {name}(...). {_SWITCH}")
        if name == "pow":
            raise InputError("write a power as x^3 or x**3.")
        if name not in functions.ALLOWED:
            nearest = suggestion(functions.SPELLINGS.get(name, name.lower()), functions.ALLOWED)
            raise InputError(f"unknown function '{name}'. {nearest}")
        arguments = [self.chain()]
        while self.accept(","):
            arguments.append(self.chain())
        self.expect(")")
        if name == "mod" and len(arguments) != 2:
            raise InputError("mod takes two arguments, as in mod(t, 2).")
        if name not in (*functions.EXTREMA, "mod") and len(arguments) != 1:
            raise InputError(f"{name} takes one argument. Write decimals with a point: 0.5.")
        if name in functions.EXTREMA and len(arguments) < 2:
            raise InputError(f"{name} takes two arguments or more, as in {name}(x, 0).")
        return (_derived if name in functions.DERIVED else algebra.call)(name, arguments)

    def fractional(self) -> Sum:
        first, state = self.position - 2, _state(self.chain())
        order = self.chain() if self.accept(",") else None
        if state is None or order is None or not self.accept(")"):
            raise InputError(
                "caputo takes a state and an order, as in caputo(x, 0.5). For the derivative of "
                "anything else, make that a state."
            )
        if order.terms or not 0 < order.constant < 1:
            raise InputError(
                "the order of caputo must be a number or a parameter, above 0 and below 1. For an "
                "order between 1 and 2, take that less 1 of the velocity."
            )
        return self.in_the_past(first, state, order.constant, False)

    def delayed(self, state: int) -> Sum | None:
        """None if what follows holds no time, and is more likely a product without its *."""
        first, time = self.position - 2, self.chain()
        if not is_timed(time):
            return None
        self.expect(")")
        if time.terms != ((Variable(None), 1.0),) or time.constant > 0:
            name = self.tokens[first]
            raise InputError(
                f"a delay must be constant and not negative, as in {name}(t - 1.5) or "
                f"{name}(t - tau) with a parameter tau. For a product, write {name}*(...)."
            )
        return self.in_the_past(first, state, 0.0 - time.constant, True)

    def in_the_past(self, first: int, state: int, value: float, is_delay: bool) -> Sum:
        text = re.sub(
            r"(,|(?<=t)-)",
            lambda m: ", " if m[0] == "," else " - ",
            "".join(self.tokens[first : self.position]),
        )
        if self.past is None:
            hint = f" For a product, write {self.tokens[first]}*(...)." * is_delay
            raise InputError(f"{text} depends on the past, and only the drift may do so.{hint}")
        return self.past(text, state, value, is_delay)

    def accept(self, *tokens: str) -> str | None:
        token = self.tokens[self.position]
        if token not in tokens:
            return None
        self.position += 1
        return token

    def expect(self, token: str) -> None:
        if self.accept(token) is None:
            raise InputError(self.unexpected(operand=False))

    def unexpected(self, *, operand: bool) -> str:
        token = self.tokens[self.position]
        before = self.tokens[self.position - 1]
        if token == _END:
            if operand:
                return "it ends where a number or a name should follow."
            return "a ')' is missing. In a list, put an expression that has a comma in quotes."
        if token in _CONDITIONS:
            return f"'{token}' is not allowed. {_SWITCH}"
        if token == "//":
            return "'//' is not allowed. Write floor(a/b)."
        if token == "," and before[-1:].isdigit() and self.tokens[self.position + 1][:1].isdigit():
            return "it has a decimal comma. Write numbers with a point and no separators: 1200.5."
        if token in ("*", "/", "%", "^", "**", ")", ",", "<", ">", "<=", ">="):
            return f"'{token}' is out of place. Check the operators and the brackets."
        if token == "(" or NAME.fullmatch(token) or NUMBER.fullmatch(token):
            return f"an operator is missing before '{token}'. Write products with *, as in 2*x."
        return f"{token!r} is not allowed. Use numbers, names, + - * / ^, brackets and functions."


def _state(part: Sum | None) -> int | None:
    """The index of the state, if that is all there is."""
    match part:
        case Sum(0.0, ((Variable(int(index)), 1.0),)) if index < limits.STATES:
            return index
    return None


def _repeatable(part: Sum) -> Sum:
    """A part that the tree will hold twice, so that nesting would double it again and again."""
    if is_larger(part, 2 * limits.EXPRESSION_LENGTH):
        raise InputError("it has too many comparisons or mods inside each other. Flatten it.")
    return part


def _compare(left: Sum, operator: str, right: Sum) -> Sum:
    """1 where the comparison holds, and 0 elsewhere."""
    sign = 1.0 if operator in (">=", "<") else -1.0
    reached = algebra.call("step", [algebra.add([(left, sign), (right, -sign)])])
    return reached if "=" in operator else algebra.add([(Sum(1.0), 1.0), (reached, -1.0)])


def _derived(name: str, arguments: list[Sum]) -> Sum:
    if name == "heaviside":
        return algebra.call("step", arguments)
    if name == "ceil":
        return algebra.term(algebra.call("floor", [algebra.term(arguments[0], -1.0)]), -1.0)
    value, period = map(_repeatable, arguments)
    turns = algebra.call("floor", [algebra.multiply([(value, 1), (period, -1)])])
    return algebra.add([(value, 1.0), (algebra.multiply([(turns, 1), (period, 1)]), -1.0)])
