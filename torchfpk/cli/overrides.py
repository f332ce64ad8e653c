"""The user's overrides, put in the form that Hydra needs and read back from it.

Hydra composes the settings, but the model is edited by `edits`: a model file must stay out of
OmegaConf, which would expand `${...}` in it. So `model.*` overrides only pass through Hydra, to be
swept over, and are then applied in their order to the bundled model or the file alike.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from torchfpk.errors import InputError

CARRIER = "model_edits"
"""Where the edits ride that OmegaConf could not merge into the model's own node."""

_MERGEABLE = re.compile(r"model\.(name|hurst|snapshots|points|params\.\w+)")
_EXPRESSIONS = re.compile(r"model\.(drift|sigma)\b.*")
_PATHS = ("model_file", "hydra.run.dir", "hydra.sweep.dir")
_OVERRIDE = re.compile(r"(?P<prefix>\+{0,2})(?P<key>[^-+~=][^=]*)=(?P<value>.*)", re.DOTALL)


class Edit(NamedTuple):
    """A new value for the field of the model at `path`."""

    path: tuple[str, ...]
    value: Any


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """The command line with its overrides first, each rewritten and checked for syntax."""
    overrides, others = [], []
    for argument in arguments:
        if match := _OVERRIDE.fullmatch(argument):
            overrides.append(_rewrite(**match.groupdict()))
        elif argument.startswith("~model."):
            raise InputError(f"To leave a field out, write {argument[1:].split('=')[0]}=null.")
        elif argument.startswith("~"):
            overrides.append(argument)
        else:
            others.append(argument)
    return [*overrides, *others]


def as_typed(override: str) -> str:
    """An override from Hydra as the user would type it."""
    return re.sub(rf"^\+\+({CARRIER}|model)\.", "model.", override)


def model_edits(overrides: Sequence[str]) -> list[Edit]:
    """The changes to the model among one job's overrides."""
    parser = OverridesParser.create()
    parsed = [parser.parse_override(text) for text in overrides if text.startswith("model.")]
    return [Edit(tuple(item.key_or_group.split(".")[1:]), item.value()) for item in parsed]


def _rewrite(prefix: str, key: str, value: str) -> str:
    typed = f"{prefix}{key}={value}"
    key = re.sub(r"\[([0-9]+)\]", r".\1", key)
    if not re.search("['\"]", value):
        if _EXPRESSIONS.fullmatch(key):
            value = _quote_expressions(value)
        elif key in _PATHS and not _parses(f"{key}={value}"):
            value = f"'{value}'"
    if not _parses(f"{key}={value}"):
        raise InputError(
            f"The override {typed} cannot be read. Check its brackets. Put the whole override in "
            "single quotes for the shell, and any text inside it in double quotes: "
            '\'model.drift=["v", "-sin(x)"]\' or \'model.params.omega="2*pi/(1+2)"\'.'
        )
    if key.startswith("model."):
        mergeable = _MERGEABLE.fullmatch(key) and "{" not in value
        return f"++{key if mergeable else CARRIER + key.removeprefix('model')}={value}"
    return f"{prefix}{key}={value}"


def _quote_expressions(value: str) -> str:
    """Quote what stands between a list's brackets and commas; Hydra would read sin(x) as a call."""
    pieces, depth = [""], 0
    for character in value:
        depth += (character == "(") - (character == ")")
        if character in "[]," and depth == 0:
            pieces += [character, ""]
        else:
            pieces[-1] += character
    bare = re.compile(r"[][,]?|-?[0-9.]+")
    stripped = (piece.strip() for piece in pieces)
    return "".join(piece if bare.fullmatch(piece) else f"'{piece}'" for piece in stripped)


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except (HydraException, RecursionError):
        return False
    return True
