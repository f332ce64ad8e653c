"""The tensors in a model's fields that require a gradient."""

import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from torchfpk.errors import AccuracyWarning

_CARRYING = ("params", "drift", "sigma", "hurst", "noise", "initial")
_TABLE = 1000  # entries; a longer list is a column of numbers


def mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """A copy of nested lists and mappings, with `change` of each such tensor in its place."""
    if isinstance(value, Mapping):
        return {key: _mapped_entry(key, item, change) for key, item in value.items()}
    if isinstance(value, list | tuple) and len(value) <= _TABLE:
        return [mapped(item, change) for item in value]
    torch = sys.modules.get("torch")  # without which there can be no tensor
    tracked = torch and isinstance(value, torch.Tensor) and value.requires_grad
    return change(value) if tracked else value


def _mapped_entry(key: str, item: Any, change: Callable[[Any], Any]) -> Any:
    found = mapped(item, change)
    # A covariance stays one when a single entry is moved.
    is_changed_matrix = key == "cov" and found is not item and getattr(found, "ndim", 0) == 2
    return (found + found.T) / 2 if is_changed_matrix else found


def tensors_in(value: Any) -> list[Any]:
    """Each of them, in the order in which `mapped` meets them."""
    found: list[Any] = []
    mapped(value, found.append)
    return found


def tracked_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that hold any, as they were given. Of `params`, only those entries."""
    found = {
        key: mapped(value, lambda same: same) for key, value in fields.items() if tensors_in(value)
    }
    if "params" in found:
        found["params"] = {name: item for name, item in found["params"].items() if tensors_in(item)}
    if lost := [key for key in found if key not in _CARRYING]:
        warn_of_gradients(
            lost, "No gradient reaches that field. Write the number as a parameter of the equations"
        )
    return {key: value for key, value in found.items() if key in _CARRYING}


def warn_of_gradients(names: Iterable[str], finding: str, stacklevel: int = 4) -> None:
    """Say that tensors are taken as plain numbers, unless gradients are off anyway."""
    if sys.modules["torch"].is_grad_enabled():
        warnings.warn(
            f"The tensor given for {', '.join(names)} requires a gradient, and is taken as a plain "
            f"number. {finding}, and name it in sensitivities=, or use simulate for autograd. If "
            "no gradient is wanted, detach the tensor.",
            AccuracyWarning,
            stacklevel=stacklevel,
        )
