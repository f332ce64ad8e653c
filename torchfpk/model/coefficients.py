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

from torchfpk import limits
from torchfpk.expressions import arrays
from torchfpk.expressions.algebra import Sum
from torchfpk.expressions.jumps import state_jump
from torchfpk.expressions.parser import Past, parse
from torchfpk.expressions.trees import states_in
from torchfpk.model import values
from torchfpk.model.initial import points_about
from torchfpk.problem import Drift, Mixture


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
            from torchfpk.model.callables.adapter import on_arrays

            found = on_arrays(self.function, t, states)
        else:
            found = [arrays.evaluate(tree, t, states) for tree in self.trees]
        return dict(zip(self.fields, found, strict=True))

    def depends_on_state(self, start: Mixture, end: float) -> list[bool]:
        """Whether each entry does. A callable is tried at scattered states and times."""
        if self.trees is not None:
            return [bool(states_in(tree)) for tree in self.trees]
        entries = self.on_arrays(np.linspace(0, end, 33)[:, None], points_about(start, 64))
        return [
            bool((np.fmax.reduce(entry, 1) > np.fmin.reduce(entry, 1)).any())
            for entry in entries.values()
        ]

    def jump(self) -> tuple[str, str] | None:
        """The first expression that jumps as the state changes, and the function that makes it."""
        found = zip(self.fields, map(state_jump, self.trees or ()), strict=False)
        return next(((field, name) for field, name in found if name), None)


def rows(entries: Sequence[Any], length: int) -> list[Any]:
    """Entries in rows of one length."""
    return [entries[first : first + length] for first in range(0, len(entries), length)]


def read_drift(
    value: Any,
    state: Sequence[str],
    known: Mapping[str, Sum],
    start: Mixture,
    end: float,
    past: Past | None = None,
) -> tuple[Any, Coefficient]:
    """The drift as it is recorded, and as it is used."""
    fields = tuple(f"drift[{i}]" for i in range(len(state)))
    if callable(value):
        from torchfpk.model.callables import probe

        return value, Coefficient(fields, probe.read_drift(value, state, start, end))
    given = values.items(value, "drift", f"{len(state)} expressions, one per state", len(state))
    return _read_entries(given, fields, known, past)


def read_sigma(
    value: Any, state: Sequence[str], known: Mapping[str, Sum], start: Mixture, end: float
) -> tuple[Any, Coefficient]:
    """Sigma as it is recorded, and as it is used."""

    def fields(noises: int) -> tuple[str, ...]:
        return tuple(f"sigma[{i}][{k}]" for i in range(len(state)) for k in range(noises))

    if callable(value):
        from torchfpk.model.callables import probe

        function, noises = probe.read_sigma(value, state, start, end)
        return value, Coefficient(fields(noises), function)
    matrix = values.items(value, "sigma", f"{len(state)} rows, one per state", len(state))
    example = "[[0.3]]" if len(state) == 1 else "[[0], [0.3]]"
    noises = len(values.items(matrix[0], "sigma[0]", f"one entry per noise, as in {example}"))
    values.at_most(noises, limits.NOISES, "noises")
    wanted = f"one entry per noise, {noises} as in the first row"
    given = []
    for i, row in enumerate(matrix):
        given += values.items(row, f"sigma[{i}]", wanted, noises)
    written, coefficient = _read_entries(given, fields(noises), known)
    return rows(written, noises), coefficient


def _read_entries(
    given: Sequence[Any],
    fields: tuple[str, ...],
    known: Mapping[str, Sum],
    past: Past | None = None,
) -> tuple[list[str | float], Coefficient]:
    written: list[str | float] = []
    trees = []
    for item, field in zip(given, fields, strict=True):
        if isinstance(item, str):
            written.append(item.strip())
            trees.append(parse(item, known, field, past))
        else:
            constant = values.number(item, field)
            written.append(constant)
            trees.append(Sum(constant))
    return written, Coefficient.from_trees(fields, trees)
