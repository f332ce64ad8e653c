"""Which kind of step a system takes: Heun's, with what its edges and its jumps need."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from torchfpk.paths.edges import Edge, find_edges
from torchfpk.paths.filippov import Values, filippov_step
from torchfpk.paths.heun import Barrier, Field, ItoNoise, heun_step, inside
from torchfpk.paths.roots import Elementary
from torchfpk.problem import System


class Move(NamedTuple):
    """One move's numbers, and the equations during it, on tensors or on `simd` values."""

    dt: Any
    kicks: Sequence[Any]
    deviation: Any  # of the kicks of the noises that are taken in Ito's sense
    drift: Callable[[int, Sequence[Any]], Sequence[Any]]  # at the start (0) or the end (1)
    sigma: Callable[[int, Sequence[Any]], Sequence[Sequence[Any]]]
    values: Values


@dataclass(frozen=True)
class PathScheme:
    """If a noise vanishes at an edge like a root, a model in Ito's calculus is stepped in that."""

    system: System
    edges: tuple[Edge, ...]

    @property
    def ito_noises(self) -> tuple[int, ...]:
        """Those that act as they are at the start of a move, so that one move takes all of each."""
        ito = self.system.ito
        return ito.noises if ito and any(edge.root for edge in self.edges) else ()

    @property
    def stepped(self) -> System:
        """The system whose drift is taken."""
        return self.system.ito.system if self.system.ito and self.ito_noises else self.system

    def first_shares(self, like: Any) -> list[Any]:
        """What `step` takes as its `shares` before the first move."""
        switches = self.stepped.switches
        return [like * 0.0 + tie for tie in switches.ties] if switches else []

    def step(
        self,
        move: Move,
        state: Sequence[Any],
        shares: Sequence[Any],
        barriers: Sequence[Barrier],
        functions: Elementary,
    ) -> tuple[list[Any], list[Any], list[Any]]:
        """Euler's guess, the new state, and the shares of `filippov_step`."""
        ito = ItoNoise(self.ito_noises, move.deviation, functions) if self.ito_noises else None

        def smooth(before: Field, after: Callable[[Sequence[Any]], Field]) -> Any:
            return heun_step(state, before, after, move.dt, move.kicks, barriers, ito)

        if switches := self.stepped.switches:
            guess, new, shares = filippov_step(
                switches, move.values, move.sigma, smooth, state, shares, [move.dt, *move.kicks]
            )
            return guess, inside(new, barriers), shares
        before = move.drift(0, state), move.sigma(0, state)
        guess, new = smooth(before, lambda y: (move.drift(1, y), move.sigma(1, y)))
        return guess, new, []


def scheme_of(system: System, end: float, device: torch.device) -> PathScheme:
    """For a run up to `end`."""
    return PathScheme(system, find_edges(system, end, device))
