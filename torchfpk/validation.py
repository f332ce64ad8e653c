"""Validation shared by every group of settings."""

import math
from collections.abc import Collection, Mapping
from dataclasses import fields
from numbers import Integral, Real
from typing import Any, TypeVar

from torchfpk.errors import InputError, suggestion

T = TypeVar("T")


def build(kind: type[T], values: Mapping[str, Any], prefix: str = "") -> T:
    """The dataclass `kind` from a mapping, with unknown keys refused."""
    known = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    for key in values:
        if key not in known:
            hint = suggestion(str(key), known) if known else "This choice has no options."
            raise InputError(f"Unknown setting '{prefix}{key}'. {hint}")
    return kind(**values)


def whole(owner: object, key: str, low: int, high: int) -> None:
    """Require a whole number in a range, and store it as an int, so that 6e6 is accepted."""
    name = key.rpartition(".")[2]
    value: Any = getattr(owner, name)
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or not low <= value <= high:
        raise InputError(f"{key} must be a whole number from {low:,} to {high:,}, not {value!r}.")
    object.__setattr__(owner, name, int(value))


def positive(owner: object, key: str) -> None:
    """Require a finite number above zero, or None."""
    name = key.rpartition(".")[2]
    value = getattr(owner, name)
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{key} must be a positive number, or null, not {value!r}.")
    object.__setattr__(owner, name, float(value))


def flag(owner: object, key: str) -> None:
    """Require true or false."""
    value = getattr(owner, key.rpartition(".")[2])
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r}.")


def choice(value: object, key: str, known: Collection[object]) -> None:
    """Require one of a few values."""
    if not any(type(value) is type(option) and value == option for option in known):
        raise InputError(f"{key} cannot be {value!r}. {suggestion(str(value), map(str, known))}")
