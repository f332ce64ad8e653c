"""Plain paths for laying out the grid and the start. Every rank follows the same ones."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from torchfpk.paths.clock import Clock
from torchfpk.paths.heun import integrate
from torchfpk.problem import System
from torchfpk.sampling.draws import BLOCK, Draws


def trial_paths(
    system: System,
    clock: Clock,
    seed: int,
    paths: int,
    steps: Sequence[int],
    states: Sequence[int],
    like: Tensor,
) -> Iterator[Tensor]:
    """Batches of some states at some increasing steps, (steps, states, paths), not wrapped."""
    draws, blocks = Draws(system, clock, seed, like.dtype, like.device, True), range(paths // BLOCK)
    batch = max(1, min(32, 2**24 // (BLOCK * clock.steps * len(system.noises))))
    for first in blocks[::batch]:
        yield integrate(system, *draws(blocks[first : first + batch]), clock.dt, steps, states)
