"""The names that a model gives to its states, parameters and quantities."""

import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from torchfpk import limits
from torchfpk.errors import InputError, suggestion
from torchfpk.expressions import functions
from torchfpk.expressions.parser import NAME
from torchfpk.model import values

_TAKEN = {"t": "the time", "pi": "the constant pi"} | {
    name: f"the function {name}" for name in functions.RESERVED
}
_LONGEST = 64


def read_state(value: Any) -> tuple[str, ...]:
    """The states' names, which also name the dimensions of a result."""
    found = values.items(value, "state", "names, such as [x, v]")
    values.at_most(len(found), limits.STATES, "states")
    names = tuple(_name(item, "state") for item in found)
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"The state '{name}' is listed twice. Give each its own name.")
        if name == "time":
            raise InputError(f"The state '{name}' clashes with a name in result.nc. Rename it.")
    return names


def read_params(value: Any, state: Sequence[str]) -> dict[str, float]:
    """The parameters by name."""
    given = values.by_name(value, "params", "names to numbers", "{c: 0.5}")
    params = {}
    for key, item in given.items():
        name = _name(key, "parameter")
        if name in state:
            raise InputError(f"The parameter '{name}' clashes with the state {name}. Rename it.")
        params[name] = values.number(item, f"params.{name}")
    return params


def check_signals(names: Iterable[str], state: Sequence[str], params: Collection[str]) -> None:
    """Refuse a signal whose name an expression could not use."""
    for name in names:
        if _name(name, "signal") in (*state, *params):
            kind = "state" if name in state else "parameter"
            raise InputError(f"The signal '{name}' clashes with the {kind} {name}. Rename it.")


def quantity_name(value: Any, taken: Collection[str]) -> str:
    """A quantity's name, which may come to name a dimension of a result."""
    if (name := _name(value, "quantity")) in taken:
        raise InputError(
            f"The quantity '{name}' clashes with a state, a parameter, a signal or another "
            "quantity of that name. Rename it."
        )
    if name == "time":
        raise InputError(f"The quantity '{name}' clashes with a name in result.nc. Rename it.")
    return name


def known_state(name: Any, where: str, state: Sequence[str]) -> str:
    """A name that the field `where` gives, which must be that of a state."""
    found = unicodedata.normalize("NFC", name) if isinstance(name, str) else None
    if found is None or found not in state:
        raise InputError(
            f"{where} names {values.shown(name)}, which is not a state. "
            f"{suggestion(str(name), state)}"
        )
    return found


def _name(value: Any, kind: str) -> str:
    name = unicodedata.normalize("NFC", value).strip() if isinstance(value, str) else ""
    if not (NAME.fullmatch(name) and name.isidentifier() and len(name) <= _LONGEST):
        raise InputError(
            f"{values.shown(value)} cannot name a {kind}. Use up to {_LONGEST} letters, digits "
            "and underscores, beginning with a letter."
        )
    if name in _TAKEN:
        raise InputError(f"The {kind} '{name}' clashes with {_TAKEN[name]}. Rename it.")
    return name
