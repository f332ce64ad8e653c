"""The terms `caputo(x, order)` and `x(t - tau)` of a drift, as they were written."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from torchfpk import limits
from torchfpk.errors import InputError
from torchfpk.expressions.algebra import Sum, Variable, term

FIRST = 10 * limits.STATES
"""The index of the variable that stands for the first term, until it is rewritten."""


@dataclass(frozen=True)
class PastTerm:
    """A term that depends on the past of one state."""

    text: str
    state: int
    value: float  # the order, or the delay
    is_delay: bool


class PastTerms:
    """Given to the parser, which calls it for each such term. `found` has each of them once."""

    def __init__(self, names: Sequence[str], periodic: Collection[str]) -> None:
        self._names, self._periodic = names, periodic
        self.found: list[PastTerm] = []

    def __call__(self, text: str, state: int, value: float, is_delay: bool) -> Sum:
        if self._names[state] in self._periodic:
            raise InputError(
                f"{text} needs the past of {self._names[state]}, which `periodic` wraps. Leave it "
                "out of periodic: no path changes by that."
            )
        # Terms are told apart by their text, so that two stay two whatever their parameters are.
        if (own := PastTerm(text, state, value, is_delay)) not in self.found:
            self.found.append(own)
        return term(Variable(FIRST + self.found.index(own)))
