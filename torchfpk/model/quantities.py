"""A model's quantities: expressions with a name, such as an energy, that stand like states."""

from collections.abc import Mapping
from typing import Any

from torchfpk.errors import InputError
from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.parser import parse
from torchfpk.model import equations, values
from torchfpk.model.names import quantity_name
from torchfpk.model.tables.signals import read_signals


def read_quantities(value: Any, known: Mapping[str, Sum]) -> tuple[dict[str, str], dict[str, Sum]]:
    """The quantities as they are recorded, and as trees. Each may use those before it."""
    given = values.by_name(value, "quantities", "names to expressions", '{energy: "v^2/2 + x^2/2"}')
    written, trees = dict[str, str](), dict[str, Sum]()
    for key, text in given.items():
        name = quantity_name(key, [*known, *trees])
        if text is None:
            continue
        if not isinstance(text, str):
            raise InputError(
                f"quantities.{name} must be an expression as text, but it is {values.shown(text)}. "
                "A number goes in params."
            )
        if early := [n for n in given if n in equations.mentioned(text) - {*known, *trees}]:
            raise InputError(
                f"quantities.{name} uses {early[0]} before that is defined. A quantity may use "
                "only those that are listed before it."
            )
        written[name] = text.strip()
        trees[name] = parse(text, {**known, **trees}, f"quantities.{name}")
    return written, trees


def recorded_quantities(fields: Mapping[str, Any], instead: Mapping[str, Sum]) -> dict[str, Sum]:
    """The trees from a model's `to_dict`, with something else in the place of some parameters."""
    tables, _ = read_signals(fields.get("signals"), max(fields["snapshots"]))
    known = equations.symbols(fields["state"], fields["params"], tables)
    return read_quantities(fields.get("quantities"), {**known, **instead})[1]
