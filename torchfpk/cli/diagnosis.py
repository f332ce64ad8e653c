"""Hydra's complaints about a command line, said in terms of this program's settings."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import OmegaConf

from torchfpk.cli.overrides import EDITS_KEY, OPEN_KEYS, as_typed, decoded
from torchfpk.errors import InputError, suggestion
from torchfpk.model.catalogue import CONF, choices
from torchfpk.model.model import FIELDS

_GROUPS = ("estimator", "solver", "reference")


def explain(error: Exception, config_name: str) -> str:
    """One message for an error of Hydra or OmegaConf."""
    text = decoded(str(error))
    if isinstance(error, OverrideParseException):
        return f"'{error.override}' is not an override. Write key=value, as in model=duffing."
    missing = re.search(r"Could not find '(.*?)/([^']*)'", text)
    if isinstance(error, MissingConfigException) and missing and choices(missing[1]):
        group, name = missing.groups()
        return f"There is no {group} '{name}'. {suggestion(name, choices(group))}"
    if isinstance(error, MissingConfigException) and "hydra/launcher" in text:
        return (
            f"That launcher is not installed. Installed: {', '.join(error.options or [])}. For "
            "joblib and submitit: pip install hydra-joblib-launcher hydra-submitit-launcher."
        )
    if ambiguous := re.match(r"Ambiguous value for argument '(.*)'", str(error)):
        return (
            f"{as_typed(ambiguous[1])} gives several values. Write a decimal with a point, put a "
            "list in [brackets], or add --multirun to sweep over them."
        )
    if unknown := re.match(r"Could not override '(?!hydra\b)([^']*)'", text):
        return _unknown_key(unknown[1], config_name)
    cause = error.__cause__ or error.__context__
    return " ".join(str(part).strip().split("\n")[0] for part in (error, cause) if part)


def refuse_added_keys(arguments: Sequence[str], config_name: str) -> None:
    """Hydra lets +key=value add any key, which nothing would then read."""
    exempt = rf"(hydra|model|{EDITS_KEY}|experiment|{'|'.join(_GROUPS)})\b"
    for argument in arguments:
        added = re.match(rf"\++(?!\+|{exempt})(?P<key>[^=]*)=", argument)
        if added:
            key = opened[1] if (opened := OPEN_KEYS.fullmatch(added["key"])) else added["key"]
            if key not in _settings(config_name):
                raise InputError(_unknown_key(decoded(key), config_name))


def _unknown_key(key: str, config_name: str) -> str:
    owners: dict[str, list[str]] = {}
    for group in _GROUPS:
        for choice in choices(group):
            options = OmegaConf.to_container(OmegaConf.load(CONF / group / f"{choice}.yaml"))
            for option in _keys(options, f"{group}."):
                owners.setdefault(option, []).append(f"{group}={choice}")
    if key in owners:
        return f"{key} is a setting of {' or '.join(owners[key])}. Add that to the command."
    known = {*_settings(config_name), *owners, *(f"model.{field}" for field in FIELDS)}
    known = {name for name in known if not name.endswith(".name")} | {"experiment"}
    nested = [name for name in known if name.endswith(f".{key}")]
    if nested:
        return f"There is no setting '{key}'. Did you mean '{min(nested)}'?"
    group = key.rpartition(".")[0]
    siblings = [name for name in known if name.rpartition(".")[0] == group]
    return f"There is no setting '{key}'. {suggestion(key, siblings or known)}"


def _settings(config_name: str) -> set[str]:
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return set(_keys(OmegaConf.to_container(compose(config_name)), ""))


def _keys(node: Any, prefix: str) -> Iterator[str]:
    for key, value in node.items() if isinstance(node, dict) else ():
        yield f"{prefix}{key}"
        yield from _keys(value, f"{prefix}{key}.")
