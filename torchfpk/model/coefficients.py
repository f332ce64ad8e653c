"""The drift or sigma in one form, whether it was given as text or as a callable.

torch is imported only when a callable is given or a function is first called, so that a model of
text is made, or refused, at once.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from torchfpk.expressions import arrays
from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.functions import JUMPS
from torchfpk.expressions.jumps import state_jump
from torchfpk.model import equations
from torchfpk.problem import Drift, Mixture, Sigma


@dataclass(frozen=True)
class Coefficient:
    """The entries of the drift, or those of sigma row by row."""

    fields: tuple[str, ...]  # each entry's name in messages
    function: Drift
    trees: tuple[Sum, ...] | None = None  # None for a callable

    @classmethod
    def from_trees(cls, fields: tuple[str, ...], trees: Sequence[Sum]) -> Coefficient:
        @cache
        def entries() -> list[Callable[..., Any]]:
            from torchfpk.expressions import evaluation

            return [evaluation.entry(tree) for tree in trees]

        return cls(fields, lambda t, y: [entry(t, y) for entry in entries()], tuple(trees))

    def on_arrays(self, t: np.ndarray, states: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """Each entry by name, in float64."""
        if self.trees is None:
            from torchfpk.model import callables

            found = callables.on_arrays(self.function, t, states)
        else:
            found = [arrays.evaluate(tree, t, states) for tree in self.trees]
        return dict(zip(self.fields, found, strict=True))

    def by_rows(self, noises: int) -> Sigma:
        """The function, with its entries in rows."""
        return lambda t, y: rows(self.function(t, y), noises)

    def jump(self) -> str:
        """Why there is no tangent, if an expression jumps as the state changes."""
        for field, tree in zip(self.fields, self.trees or (), strict=False):
            if name := state_jump(tree):
                return (
                    f"{field} jumps as the state changes. The equation's memory term cannot see a "
                    "jump, so its density would be wrong. Use solver=paths, which takes jumps, or "
                    f"a smooth form with a small width eps: {JUMPS[name]}."
                )
        return ""


def rows(entries: Sequence[Any], length: int) -> list[Any]:
    """Entries in rows of one length."""
    return [entries[first : first + length] for first in range(0, len(entries), length)]


def read_drift(
    value: Any, state: Sequence[str], known: Mapping[str, Sum], start: Mixture
) -> tuple[Any, Coefficient]:
    """The drift as it is recorded, and as it is used."""
    fields = tuple(f"drift[{i}]" for i in range(len(state)))
    if callable(value):
        from torchfpk.model import callables

        return value, Coefficient(fields, callables.read_drift(value, state, start))
    written, trees = equations.read_drift(value, len(state), known)
    return written, Coefficient.from_trees(fields, trees)


def read_sigma(
    value: Any, state: Sequence[str], known: Mapping[str, Sum], start: Mixture
) -> tuple[Any, Coefficient]:
    """Sigma as it is recorded, and as it is used."""

    def fields(noises: int) -> tuple[str, ...]:
        return tuple(f"sigma[{i}][{k}]" for i in range(len(state)) for k in range(noises))

    if callable(value):
        from torchfpk.model import callables

        function, noises = callables.read_sigma(value, state, start)
        return value, Coefficient(fields(noises), function)
    written, trees = equations.read_sigma(value, len(state), known)
    return written, Coefficient.from_trees(fields(len(trees[0])), sum(trees, ()))
