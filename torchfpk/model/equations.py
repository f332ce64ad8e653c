"""What the names in a model's equations stand for, and which parameters they use."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torchfpk.errors import InputError, suggestion
from torchfpk.expressions.algebra import Signal, Sum, Variable, term
from torchfpk.expressions.parser import NAME, parse
from torchfpk.model import values
from torchfpk.model.tables.table import Table


def symbols(
    state: Sequence[str], params: Mapping[str, float], signals: Mapping[str, Table] | None = None
) -> dict[str, Sum]:
    """What each name in an equation stands for."""
    return {
        "t": term(Variable(None)),
        **{name: term(Variable(index)) for index, name in enumerate(state)},
        **{name: Sum(value) for name, value in params.items()},
        **{name: term(Signal(name, *table)) for name, table in (signals or {}).items()},
    }


def evaluated(value: Any, params: Mapping[str, float], where: str) -> Any:
    """Lists and mappings of numbers, with each that is written in the parameters worked out."""
    if isinstance(value, str):
        return parse(value, {name: Sum(number) for name, number in params.items()}, where).constant
    if isinstance(value, Mapping):
        return {key: evaluated(item, params, f"{where}.{key}") for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [evaluated(item, params, f"{where}[{index}]") for index, item in enumerate(value)]
    return value


def as_written(value: Any, params: Mapping[str, float]) -> Any:
    """A copy in plain values if it uses a parameter, which it must then follow; else None."""

    def copy(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: copy(each) for key, each in item.items()}
        return list(map(copy, values.plain(item))) if values.is_list(item) else values.plain(item)

    return copy(value) if mentioned(value) & set(params) else None


def refuse_idle(names: Iterable[str], fields: Mapping[str, Any]) -> None:
    """Refuse a change to a parameter that the equations never use: it is most likely misspelt."""
    params = fields.get("params")
    quantities = fields.get("quantities")
    used = moving(fields) | mentioned(
        [*quantities.values()] if isinstance(quantities, Mapping) else None
    )
    used &= set(params) if isinstance(params, Mapping) else set()
    for name in names:
        if name not in used:
            advice = suggestion(str(name), used) if used else "Change the equations themselves."
            raise InputError(f"The parameter '{name}' is one that no expression uses. {advice}")


def moving(fields: Mapping[str, Any]) -> set[str]:
    """The names on which the paths depend, directly or through a quantity."""
    used = mentioned([fields.get(key) for key in ("drift", "sigma", "noise", "hurst", "initial")])
    if isinstance(quantities := fields.get("quantities"), Mapping):
        for name, text in reversed(list(quantities.items())):
            used |= mentioned(text) if name in used else set()
    return used


def mentioned(value: Any) -> set[str]:
    """The names in a field's expressions."""
    if isinstance(value, str):
        return set(NAME.findall(value))
    if isinstance(value, Mapping):  # a start, or a noise, whose tables hold no names
        return mentioned([item for key, item in value.items() if _is_formula(key, item)])
    return {name for item in value for name in mentioned(item)} if values.is_list(value) else set()


def _is_formula(key: str, item: Any) -> bool:
    if key in ("mean", "cov", "mixture"):
        return True
    return isinstance(item, str) and key not in ("kind", "unit", "file", "source")
