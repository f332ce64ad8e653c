"""Hydra's `_target_`, for a network or a regressor of the user's own.

It runs code, so it is read from a command's estimator alone: never from a model, a stored result or
an argument in Python.
"""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torchfpk.errors import InputError


@dataclass(frozen=True)
class Recipe:
    """Builds a new object at each call, from its arguments and those in the configuration."""

    config: Mapping[str, Any]

    def __call__(self, *arguments: Any) -> Any:
        try:
            with _working_folder_on_path():
                return instantiate(self.config, *arguments, _convert_="all")
        except InstantiationException as error:
            raise error.__cause__ or error from None

    def __repr__(self) -> str:
        given = (f"{key}={value!r}" for key, value in self.config.items() if key != "_target_")
        return f"{self.config['_target_']}({', '.join(given)})"


def with_objects(estimator: Any) -> Any:
    """The estimator's options, with a factory for a network and an instance for a regressor."""
    if not isinstance(estimator, Mapping):
        return estimator
    options = dict(estimator)
    if "_target_" in options:
        raise InputError(
            "Write estimator=regressor +estimator.regressor._target_=..., or estimator=neural "
            "+estimator.network._target_=..., in place of estimator._target_."
        )
    for key, owner in (("network", "neural"), ("regressor", "regressor")):
        if not (isinstance(config := options.get(key), Mapping) and "_target_" in config):
            continue
        if options.get("name") != owner:
            raise InputError(f"A {key} is a setting of estimator={owner}. Add that to the command.")
        recipe = Recipe(config)
        try:
            # This only finds the target. Hydra's get_object would log an error as well as raise it.
            Recipe({"_target_": str(config["_target_"]), "_partial_": True})()
            options[key] = recipe if key == "network" else recipe()
        except Exception as error:
            cause = " ".join(str(error).split())
            raise InputError(
                f"Your {key} {recipe} cannot be built: {type(error).__name__}: {cause}"
            ) from error
    return options


@contextmanager
def _working_folder_on_path() -> Iterator[None]:
    """After what is installed, so that my_net.py beside the user is found and hides nothing."""
    folder = os.getcwd()
    added = folder not in sys.path
    sys.path += [folder] * added
    try:
        yield
    finally:
        if added:
            sys.path.remove(folder)
