"""The user's overrides, put in the form that Hydra needs and read back from it.

Hydra composes the settings, but the model is edited by `edits`: a model file must stay out of
OmegaConf, which would expand `${...}` in it. So `model.*` overrides only pass through Hydra, to be
swept over, and are then applied in their order to the bundled model or the file alike.

Hydra's grammar is ASCII, drops backslashes and reads sin(x) as a call. So text is quoted for it,
and in a key, which cannot be quoted, a letter beyond ASCII travels as its code: $3b7$ for eta.
"""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from torchfpk.errors import InputError

EDITS_KEY = "model_edits"
"""The key under which Hydra keeps the edits that OmegaConf could not merge into the model."""

OPEN_KEYS = re.compile(r"(data|error|ranges)(\..*)?")
"""The settings of a fit whose keys the user chooses, so that Hydra must be told to add them."""

_MERGEABLE = re.compile(r"model\.(name|hurst|snapshots|points|params\.\w+)")
_EXPRESSIONS = re.compile(r"model\.(drift|sigma)\b.*|of|unless")
_STRUCTURED = re.compile(r"model\..*|of|unless|levels|params|(data|error|ranges)\b.*")
_FILES = re.compile(r"model_file|model\.(signals|noise)\.[^.]+\.file|data\.[^.]+(\.file)?")
_FOLDERS = ("cache", "hydra.run.dir", "hydra.sweep.dir")
_OVERRIDE = re.compile(r"(?P<prefix>\+{0,2})(?P<key>[^-+~=][^=]*)=(?P<value>.*)", re.DOTALL)
_QUOTED = re.compile(r"""'(\\.|[^'\\])*'|"(\\.|[^"\\])*\"""", re.DOTALL)
_PLAIN = re.compile(r"([\w/+.%*@?|: -]|\$\{[^}]+\})*", re.ASCII)


class Edit(NamedTuple):
    """A new value for the field of the model at `path`."""

    path: tuple[str, ...]
    value: Any


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """The command line with its overrides first, each rewritten and checked for syntax."""
    overrides, others = [], []
    for argument in arguments:
        if match := _OVERRIDE.fullmatch(argument):
            overrides.append(_checked(_rewrite(**match.groupdict()), argument))
        elif argument.startswith("~model."):
            raise InputError(f"To leave a field out, write {argument[1:].split('=')[0]}=null.")
        elif argument.startswith("~"):
            overrides.append(argument)
        else:
            others.append(argument)
    return [*overrides, *others]


def as_typed(override: str) -> str:
    """An override from Hydra as the user would type it."""
    typed = decoded(re.sub(rf"^\+\+({EDITS_KEY}|model)\.", "model.", override))
    typed = re.sub(rf"^\+\+(?={OPEN_KEYS.pattern}=)", "", typed)
    match = _OVERRIDE.fullmatch(typed)
    if match is None:
        return typed
    bare = _QUOTED.sub(lambda quoted: str(_value(f"text={quoted[0]}")), match["value"])
    same = _rewrite(match["prefix"], match["key"], bare) == override
    return f"{match['prefix']}{match['key']}={bare}" if same else typed


def decoded(text: str) -> str:
    """Text from Hydra, with the letters of its keys restored."""
    return re.sub(r"\$([0-9a-f]{2,5})\$", lambda code: chr(int(code[1], 16)), text)


def model_edits(overrides: Sequence[str]) -> list[Edit]:
    """The changes to the model among one job's overrides, as Hydra holds them."""
    found = (re.match(rf"\+\+(?:{EDITS_KEY}|model)\.([^=]*)=", text) for text in overrides)
    return [Edit(tuple(decoded(m[1]).split(".")), _value(m.string)) for m in found if m]


def _value(override: str) -> Any:
    return with_decoded_keys(OverridesParser.create().parse_override(override).value())


def with_decoded_keys(value: Any) -> Any:
    """A value from Hydra, with the letters of its keys restored."""
    if isinstance(value, dict):
        return {decoded(str(key)): with_decoded_keys(item) for key, item in value.items()}
    return [with_decoded_keys(item) for item in value] if isinstance(value, list) else value


def _rewrite(prefix: str, key: str, value: str) -> str:
    key = _encoded(re.sub(r"\[([0-9]+)\]", r".\1", key))
    if key == "model" and re.search(r"[/\\]|\.ya?ml$", value):
        raise InputError(
            f"model= takes a bundled model's name. For a file, write model_file={value}."
        )
    if key in _FOLDERS:
        value = _path(value)
    elif _FILES.fullmatch(key) and not (_calls_hydra(value) or _is_table(key, value)):
        value = ",".join("null" if path == "null" else _path(path) for path in _files(value))
    elif _STRUCTURED.fullmatch(key):
        value = "".join(_pieces(value, expressions=bool(_EXPRESSIONS.fullmatch(key))))
    if key.startswith("model."):
        mergeable = _MERGEABLE.fullmatch(key) and "{" not in value
        return f"++{key if mergeable else EDITS_KEY + key.removeprefix('model')}={value}"
    return f"{'++' if OPEN_KEYS.fullmatch(key) else prefix}{key}={value}"


def _is_table(key: str, value: str) -> bool:
    """Whether a record is given as a mapping or a list, and not by its file alone."""
    return key.startswith("data.") and value.lstrip().startswith(("{", "[")) and not _is_file(value)


def _checked(override: str, typed: str) -> str:
    if not _parses(override):
        raise InputError(
            f"The override {typed} cannot be read. Check its brackets. Put the whole override in "
            "single quotes for the shell, and any text inside it that has a comma or a bracket in "
            "double quotes: 'model.name=\"frame, 2 [m]\"'."
        )
    return override


def _files(value: str) -> list[str]:
    """A sweep's files. A comma parts two only after a whole name: folders have commas too."""
    files = [""]
    for part in value.split(","):
        last = files[-1]
        whole = re.search(r"\.\w+$|^null$", last) or _QUOTED.fullmatch(last) or _is_file(last)
        if whole and not _is_file(value):
            files.append(part.strip())
        else:
            files[-1] = f"{last},{part}" if last else part
    return files


def _is_file(path: str) -> bool:
    return os.path.isfile(os.path.expanduser(path))


def _path(text: str) -> str:
    """Every character is the path's own, but for a leading ~, `${...}` and enclosing quotes."""
    if _QUOTED.fullmatch(text):
        text = _value(f"text={text}")
    text = os.path.expanduser(text)
    text = re.sub(r"(\\+)(?=\$\{)", r"\1\1", text)  # to OmegaConf, \${ is no interpolation
    safe = text and _PLAIN.fullmatch(text) and _value(f"text={text}") == text
    return text if safe else _quoted(text)


def _pieces(value: str, expressions: bool) -> Iterator[str]:
    """The brackets, commas and colons of a value, and in Hydra's form what stands between them."""
    brackets: list[str] = []
    rest, is_key = value.strip(), False
    while rest:
        mark = rest[0]
        if mark in "[]{}," or (mark == ":" and is_key):
            if mark in "[{":
                brackets.append(mark)
            elif mark in "]}" and brackets:
                brackets.pop()
            is_key = mark in "{," and brackets[-1:] == ["{"]
            length = 1
            yield mark
        else:
            length = _text_length(rest, "[]{},:" if is_key else "[]{},")
            text = rest[:length].rstrip()
            yield _encoded(text.strip("'\"")) if is_key else _scalar(text, expressions)
        rest = rest[length:].lstrip()


def _text_length(rest: str, ends: str) -> int:
    """Up to the first of `ends` that is outside quotes, parentheses and `${...}`."""
    if quoted := _QUOTED.match(rest):
        return quoted.end()
    depth = 0
    for token in re.finditer(r"\$\{[^}]*\}|.", rest, re.DOTALL):
        if token[0] in ends and depth <= 0:
            return token.start()
        depth += (token[0] == "(") - (token[0] == ")")
    return len(rest)


def _scalar(text: str, expression: bool) -> str:
    if expression:
        bare = bool(re.fullmatch(r"-?[0-9.]+", text))
    else:
        bare = bool(_PLAIN.fullmatch(text)) or _calls_hydra(text)
    return text if bare or _QUOTED.fullmatch(text) else _quoted(text)


def _calls_hydra(text: str) -> bool:
    """Such as range(1, 5) or choice(a, b)."""
    return bool(re.fullmatch(r"\w+\(.*\)", text)) and _parses(f"text={text}")


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _encoded(key: str) -> str:
    key = unicodedata.normalize("NFC", key)
    return re.sub(r"[^\x00-\x7f]", lambda letter: f"${ord(letter[0]):x}$", key)


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except (HydraException, RecursionError):
        return False
    return True
