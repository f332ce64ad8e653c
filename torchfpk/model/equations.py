"""The drift and sigma of a model that gives them as text and numbers."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torchfpk import limits
from torchfpk.errors import InputError, suggestion
from torchfpk.expressions.algebra import Signal, Sum, Variable, term
from torchfpk.expressions.parser import NAME, parse
from torchfpk.model import values
from torchfpk.model.tables.table import Table

Written = str | float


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


def refuse_idle(names: Iterable[str], fields: Mapping[str, Any]) -> None:
    """Refuse a change to a parameter that the equations never use: it is most likely misspelt."""
    params = fields.get("params")
    used = _mentioned([fields.get("drift"), fields.get("sigma"), fields.get("noise")])
    used &= set(params) if isinstance(params, Mapping) else set()
    for name in names:
        if name not in used:
            advice = suggestion(str(name), used) if used else "Change the equations themselves."
            raise InputError(f"The parameter '{name}' is one that no expression uses. {advice}")


def _mentioned(value: Any) -> set[str]:
    if isinstance(value, str):
        return set(NAME.findall(value))
    if isinstance(value, Mapping):  # a noise, whose tables hold no names
        return _mentioned([item for key, item in value.items() if _is_formula(key, item)])
    return {name for item in value for name in _mentioned(item)} if values.is_list(value) else set()


def _is_formula(key: str, item: Any) -> bool:
    return isinstance(item, str) and key not in ("kind", "unit", "file", "source")


def read_drift(
    value: Any, states: int, known: Mapping[str, Sum]
) -> tuple[tuple[Written, ...], tuple[Sum, ...]]:
    """The drift as written, and as trees."""
    return _row(value, "drift", f"{states} expressions, one per state", states, known)


def read_sigma(
    value: Any, states: int, known: Mapping[str, Sum]
) -> tuple[tuple[tuple[Written, ...], ...], tuple[tuple[Sum, ...], ...]]:
    """Sigma as written, and as trees."""
    rows = values.items(value, "sigma", f"{states} rows, one per state", states)
    example = "[[0.3]]" if states == 1 else "[[0], [0.3]]"
    noises = len(values.items(rows[0], "sigma[0]", f"one entry per noise, as in {example}"))
    values.at_most(noises, limits.NOISES, "noises")
    wanted = f"one entry per noise, {noises} as in the first row"
    read = [_row(row, f"sigma[{i}]", wanted, noises, known) for i, row in enumerate(rows)]
    written, trees = zip(*read, strict=True)
    return written, trees


def _row(
    value: Any, where: str, wanted: str, length: int, known: Mapping[str, Sum]
) -> tuple[tuple[Written, ...], tuple[Sum, ...]]:
    written: list[Written] = []
    trees = []
    for index, item in enumerate(values.items(value, where, wanted, length)):
        field = f"{where}[{index}]"
        if isinstance(item, str):
            written.append(item.strip())
            trees.append(parse(item, known, field))
        else:
            constant = values.number(item, field)
            written.append(constant)
            trees.append(Sum(constant))
    return tuple(written), tuple(trees)
