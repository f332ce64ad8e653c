"""Messages in the words of a caller in Python.

Every message in the package names a setting by its override, such as `paths.dt` or `solver=paths`.
A public function is decorated with `in_callers_words`, and its errors then name its own keywords.
It passes the dataset of a result through `with_callers_words`, for the warnings.
"""

import json
import re
from collections.abc import Callable, Collection
from contextvars import ContextVar
from dataclasses import fields
from functools import cache, wraps
from inspect import signature
from typing import ParamSpec, TypeVar

import xarray as xr

from torchfpk.errors import TorchfpkError

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

_KEYWORDS: ContextVar[Collection[str] | None] = ContextVar("keywords", default=None)
_RENAMED = {
    "paths.dt": "path_dt",
    "paths.balanced": "balanced",
    "paths.shorten": "shorten",
    "grid.points": "points",
}
_LITERALS = {"true": "True", "false": "False", "null": "None"}
_PHRASES = {
    "true or false": "True or False",
    "or null": "or None",
    "'of=abs(x)' 'levels=[2,2.2]'": 'of="abs(x)", levels=[2, 2.2]',
}
_NAME = r"(?<![\w./\\=\"-])(?:(?:paths|grid|model|estimator|solver|reference)\.)?[a-z_]+\b"
_ITEM = re.compile(rf"({_NAME})(?:=(\[[^\]]*\]|[\w:+-]+(?:\.\d[\w+-]*)?))?(?![(/\\=]|\.\w)")
_MISSING = "\0"  # stands for a setting that the caller cannot set


def in_callers_words(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Reword a public function's errors. It adds a frame, which a `stacklevel` must count."""

    @wraps(function)
    def public(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
        keywords = signature(public).parameters
        token = _KEYWORDS.set(keywords)
        try:
            return function(*args, **kwargs)
        except TorchfpkError as error:
            error.args = tuple(reword(a, keywords) if isinstance(a, str) else a for a in error.args)
            raise
        finally:
            _KEYWORDS.reset(token)

    return public


def with_callers_words(dataset: xr.Dataset) -> xr.Dataset:
    """A result's dataset with its messages reworded. A command's is left as it is."""
    if (keywords := _KEYWORDS.get()) is None:
        return dataset
    checks, statistics = (json.loads(dataset.attrs[key]) for key in ("checks", "statistics"))
    for check in checks:
        check["message"] = reword(check["message"], keywords)
    if "method" in statistics:  # it quotes the failure of an equation
        statistics["method"] = reword(statistics["method"], keywords)
    return dataset.assign_attrs(
        failure=reword(dataset.attrs["failure"], keywords),
        checks=json.dumps(checks),
        statistics=json.dumps(statistics),
    )


def reword(message: str, keywords: Collection[str]) -> str:
    """A message for a function with these keywords. Advice that it cannot follow is left out."""

    def spelled(item: re.Match[str]) -> str:
        name, value = item.groups()
        if name not in _settings():
            return item[0]
        keyword, form = _settings()[name]
        if "." not in name and not value:  # a word of the sentence, unless it is to be changed
            changed = re.search(r"(?i)\b(raise|lower) ([\w.]+(, | or ))*$", message[: item.start()])
            return _MISSING if changed and keyword not in keywords else name
        if keyword not in keywords:
            return _MISSING
        return form.replace("...", _literal(value)) if value else form.removesuffix("...")

    text = _ITEM.sub(spelled, message)
    for phrase, instead in _PHRASES.items():
        text = text.replace(phrase, instead)
    return _without_missing(text) or message


@cache
def _settings() -> dict[str, tuple[str, str]]:
    """For each override, the keyword that sets it, and how that is written round a value."""
    from torchfpk import estimators
    from torchfpk.model.model import FIELDS
    from torchfpk.settings import ReferenceOptions, Settings
    from torchfpk.solver.schemes import Regularized

    plain = {field.name: field.name for field in fields(Settings) if field.name != "paths"}
    found = {name: (keyword, f"{keyword}=...") for name, keyword in (plain | _RENAMED).items()}
    found |= {f"model.{name}": ("model", f"model.replace({name}=...)") for name in FIELDS}
    groups = [("estimator", name, kind) for name, kind in estimators.available().items()]
    groups += [("solver", "", Regularized), ("reference", "montecarlo", ReferenceOptions)]
    for group, choice, kind in groups:
        named = f'"name": "{choice}", ' if choice else ""
        for field in fields(kind):
            found[f"{group}.{field.name}"] = group, f'{group}={{{named}"{field.name}": ...}}'
    return found


def _literal(value: str) -> str:
    """An override's value as Python writes it."""
    return _LITERALS.get(value, f'"{value}"') if value[0].islower() else value


def _without_missing(text: str) -> str:
    """Take each missing setting out of its list, or else take out the clause that names it."""
    setting = rf"(?:{_MISSING}|\w+=[^\s,;]*|max_paths|accuracy)"
    while True:
        shorter = re.sub(rf"({setting})(?:, | or ){_MISSING}", r"\1", text)
        shorter = re.sub(rf"{_MISSING}(?:, | or )(?={setting})", "", shorter)
        if shorter == text:
            break
        text = shorter
    sentences = []
    for sentence in re.split(r"(?<=\.) (?=[A-Z])", text):
        if _MISSING in sentence:
            parts = ["", *re.split(r"(; (?:or )?|, (?:or |and )?(?!which))", sentence.rstrip("."))]
            clauses = list(zip(parts[::2], parts[1::2], strict=True))
            kept = [(joint, clause) for joint, clause in clauses if _MISSING not in clause]
            if not kept:
                continue
            rest = "".join(joint + clause for joint, clause in kept).removeprefix(kept[0][0])
            sentence = f"{rest[0].upper()}{rest[1:]}."
        sentences.append(sentence)
    return " ".join(sentences)
