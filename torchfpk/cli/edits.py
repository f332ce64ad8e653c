"""`model.*` overrides applied to the fields of a model."""

from collections.abc import Sequence
from typing import Any

from torchfpk.cli.overrides import Edit
from torchfpk.errors import InputError, suggestion
from torchfpk.model.model import FIELDS


def apply_edits(fields: dict[str, Any], edits: Sequence[Edit]) -> dict[str, Any]:
    """The fields with each edit made in turn. The argument is left as it is."""
    for path, value in edits:
        if path[0] not in FIELDS:
            raise InputError(f"A model has no field '{path[0]}'. {suggestion(path[0], FIELDS)}")
        if path == ("params",) and isinstance(value, dict):
            fields = apply_edits(fields, [Edit((*path, key), item) for key, item in value.items()])
            continue
        if path[0] == "bounds" and path[1:] and not path[1].isdigit():
            fields = fields | {"bounds": _bounds_by_name(fields)}
        fields = _with(fields, path, value, "model")
    return fields


def edited_params(edits: Sequence[Edit]) -> list[str]:
    """The names of the parameters that the edits set."""
    return [
        name
        for path, value in edits
        if path[0] == "params"
        for name in path[1:2] or (value if isinstance(value, dict) else ())
    ]


def _with(node: Any, path: Sequence[str], value: Any, where: str) -> Any:
    if not path:
        return value
    key, inner = path[0], f"{where}.{path[0]}"
    if isinstance(node, list):
        if not (key.isdigit() and int(key) < len(node)):
            raise InputError(f"There is no {inner}. Its entries are 0 to {len(node) - 1}.")
        changed = list(node)
        changed[int(key)] = _with(node[int(key)], path[1:], value, inner)
        return changed
    if key.isdigit() or not isinstance(node, dict | None):
        raise InputError(f"There is no {inner}. Set {where} as a whole.")
    node = node or {}
    return node | {key: _with(node.get(key), path[1:], value, inner)}


def _bounds_by_name(fields: dict[str, Any]) -> Any:
    bounds, names = fields.get("bounds"), fields.get("observe") or fields.get("state")
    names = [names] if isinstance(names, str) else names
    if not (isinstance(bounds, list) and isinstance(names, list) and names):
        return bounds
    names = names[0] if isinstance(names[0], list) else names
    if not any(item is None or isinstance(item, list) for item in bounds):
        bounds = [bounds]  # [low, high], of one state
    elif len(bounds) > len(names) and isinstance(fields.get("state"), list):
        names = fields["state"]  # two states, of which one is now observed
    return dict(zip(map(str, names), bounds, strict=False))
