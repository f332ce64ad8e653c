"""Reaction coordinates that lead paths to every end of a system, whatever is asked of it.

A route to a rare event can be hidden behind an easier one that leads nowhere: the far side of a
stop, another well, a rare component of the start. A few paths are always sent to each.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfpk.problem import System
from torchfpk.rare.inputs import Inputs

WINDOWS = 4
_WATCHED = 4  # states, unless more are asked about
_SPARSE = 4  # records, of which one is read


def watched(system: System, asked: Sequence[int]) -> list[int]:
    """The states asked about, and then a few more."""
    others = [state for state in range(len(system.names)) if state not in asked]
    return [*asked, *others[: max(_WATCHED - len(asked), 0)]]


def window_peaks(values: Tensor) -> Tensor:
    """The largest value in each part of the run, (WINDOWS, ...), from (records, ...)."""
    parts = values.tensor_split(min(WINDOWS, len(values)))
    return torch.stack([parts[k % len(parts)].amax(0) for k in range(WINDOWS)])


def sparse(states: Tensor) -> Tensor:
    """Enough of the records to see where a path goes, the last included."""
    return states[(len(states) - 1) % _SPARSE :: _SPARSE]


def count_excursions(system: System, states: int) -> int:
    return 2 * states + (len(system.initial.weights) > 1)


def excursions(system: System, source: Inputs, inputs: Tensor, states: Tensor) -> Tensor:
    """How far up and down each state goes, and how rare the start is, (coordinates, paths)."""
    rarity = [source.rarity(inputs)[None]] if len(system.initial.weights) > 1 else []
    return torch.cat([states.amax(0), -states.amin(0), *rarity])
