"""Numbers, lists and mappings out of what a user wrote, with errors that name the field."""

import math
import reprlib
import sys
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from torchfpk.errors import InputError, suggestion
from torchfpk.expressions.parser import parse


def plain(value: Any) -> Any:
    """An array or a tensor as lists and numbers; anything else as it is."""
    torch = sys.modules.get("torch")  # without which there can be no tensor
    arrays = (np.ndarray, np.generic, getattr(torch, "Tensor", np.ndarray))
    return value.tolist() if isinstance(value, arrays) else value


def shown(value: Any) -> str:
    """A value for an error message, cut short."""
    return "empty" if value is None else reprlib.repr(value)


def is_list(value: Any) -> bool:
    """Whether this is a sequence or an array, and not text."""
    value = plain(value)
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def number(value: Any, where: str) -> float:
    """A finite number, which may be written as arithmetic such as "2*pi"."""
    value = plain(value)
    if isinstance(value, str):
        return parse(value, {}, where).constant
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{where} must be a number, but it is {shown(value)}.")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"{where} must be a finite number, but it is {result}.")
    return result


def items(value: Any, where: str, wanted: str, length: int | None = None) -> list[Any]:
    """A list that is not empty, of `length` if that is given. `wanted` describes it."""
    if not is_list(value):
        raise InputError(f"{where} must be a list of {wanted}, but it is {shown(value)}.")
    found = [plain(item) for item in plain(value)]
    if not found or (length is not None and len(found) != length):
        raise InputError(f"{where} must be a list of {wanted}, but it has {len(found)}.")
    return found


def one_or_more(value: Any, where: str, wanted: str, length: int | None = None) -> list[Any]:
    """The same, except that a single item is always accepted, with or without a list."""
    listed = value if is_list(value) else [value]
    return items(listed, where, wanted, None if len(listed) == 1 else length)


def numbers(value: Any, where: str, wanted: str, length: int | None = None) -> list[float]:
    """A list of finite numbers."""
    found = items(value, where, wanted, length)
    return [number(item, f"{where}[{index}]") for index, item in enumerate(found)]


def mapping(
    value: Any, where: str, known: Collection[str], required: Collection[str] = ()
) -> dict[str, Any]:
    """A mapping with known keys only. A key with no value counts as left out."""
    if not isinstance(value, Mapping):
        raise InputError(
            f"{where} must be a mapping with the keys {', '.join(known)}, but it is {shown(value)}."
        )
    for key in value:
        if key not in known:
            nearest = suggestion(str(key).lower(), known)
            raise InputError(f"{where} has an unknown key {shown(key)}. {nearest}")
    if missing := [key for key in required if value.get(key) is None]:
        raise InputError(f"{where} lacks {', '.join(missing)}. Add what is missing.")
    return {key: item for key, item in value.items() if item is not None}


def by_name(value: Any, where: str, wanted: str, example: str) -> Mapping[Any, Any]:
    """A mapping whose keys the user chooses. It is empty if it was left out."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{where} must map {wanted}, as in {example}, but it is {shown(value)}.")
    return value


def at_most(count: int, limit: int, what: str) -> None:
    """Refuse more of something than its limit."""
    if count > limit:
        raise InputError(f"The model has {count} {what}, and the limit is {limit}. Use fewer.")
