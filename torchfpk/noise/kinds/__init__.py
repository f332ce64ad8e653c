"""The kinds of noise. Each module here is one, under its own name.

It has `KEYS`, which are the keys of its entry in a model, and `read(entry)`, which makes the noise.
"""

import importlib
import pkgutil
from collections.abc import Sequence
from types import ModuleType
from typing import Protocol, TypeVar

import numpy as np

from torchfpk.noise.spectrum import Density

T = TypeVar("T")


class NoiseEntry(Protocol):
    """One entry of a model's `noise`. Whatever is read is checked, and kept with the result."""

    def __contains__(self, key: str) -> bool:
        """Whether the key is given."""

    def positive(self, key: str, meaning: str, default: float | None = None) -> float:
        """A number above zero. `meaning` describes it if it is missing."""

    def choice(self, key: str, options: Sequence[T], meaning: str) -> T:
        """One of a few values."""

    def formula(self, key: str) -> tuple[Density, list[float]] | None:
        """An expression in f, and each f0 of a term f - f0 in it. None if the key holds a table."""

    def table(self, mirrored: bool) -> tuple[np.ndarray, np.ndarray]:
        """Increasing frequencies from 0 up, and densities. `mirrored` allows both halves."""


def names() -> list[str]:
    """Every kind."""
    return [module.name for module in pkgutil.iter_modules(__path__)]


def load(name: str) -> ModuleType:
    """The module of one of `names`."""
    return importlib.import_module(f"{__name__}.{name}")
