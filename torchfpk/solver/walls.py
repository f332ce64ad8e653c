"""Where a state cannot go: past the end of the equations' domain, or past a wall.

At a wall the state's noise vanishes and its drift does not point outwards, as for a concentration
at zero. No path crosses it, so it must not absorb.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchfpk.grid import Grid
from torchfpk.paths.derivatives import filled
from torchfpk.problem import System
from torchfpk.sampling.statistics import PathStatistics
from torchfpk.solver.boundary import Walls

_TIMES = 7  # at which the equations are evaluated


class CoordinateLine:
    """The equations along one state, at several times and typical values of the others."""

    def __init__(self, system: System, stats: PathStatistics, state: int) -> None:
        self._system, self._state = system, state
        seen = np.flatnonzero(np.isfinite(stats.mean + stats.std).all(1))
        records = seen[np.linspace(0, len(seen) - 1, _TIMES).astype(int)]
        sides = np.resize([1.0, -1.0], _TIMES)[:, None]
        places = stats.mean[records] + sides * stats.std[records]
        places = (places.clip(stats.low[records], stats.high[records]) + stats.mean[records]) / 2
        self._times = torch.tensor(stats.times[records, None], device="cpu")
        self._others = torch.tensor(places.T[: len(system.names), :, None], device="cpu")

    def edge(self, inside: float, wish: float) -> float:
        """`wish`, or the first wall or end of the domain on the way to it."""
        ends, span = (inside, wish), wish - inside
        for _ in range(5):
            line = np.linspace(*ends, 1001)
            finite, _, noise = self._at(np.r_[inside, line])
            vanished = (noise[:, :1] * noise <= 0).all(0) & noise[:, 0].any()
            blocked = np.flatnonzero((vanished | ~finite)[1:])
            if not len(blocked):
                return wish
            ends = line[max(blocked[0] - 1, 0)], line[blocked[0]]
        edge = float(round(ends[0], 11 - math.floor(math.log10(abs(span))))) + 0.0
        return edge if not finite[blocked[0] + 1] or self.is_wall(edge, -span) else wish

    def is_wall(self, edge: float, inwards: float) -> bool:
        """`inwards` is a step from the edge to where the density is."""
        _, drift, noise = self._at(edge + inwards * np.array([1e-10, 0.01]))
        size, push = np.linalg.norm(noise, axis=0), drift * np.sign(inwards)
        return bool(size[0] < 1e-3 * size[1] and (push[:, 0] >= -1e-3 * abs(push[:, 1])).all())

    def _at(self, line: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether all is finite, (line,); the state's drift and its noises, (times, line)."""
        states = list(self._others.expand(-1, -1, len(line)))
        states[self._state] = like = self._others.new_tensor(line).expand(_TIMES, -1)
        system, times = self._system, self._times
        rows = zip(system.drift(times, states), system.sigma(times, states), strict=True)
        entries = [torch.stack([filled(e, like) for e in (f, *g)]).numpy() for f, g in rows]
        finite = np.all([np.isfinite(row).all((0, 1)) for row in entries], axis=0)
        return finite, entries[self._state][0], entries[self._state][1:].reshape(-1, len(line))


def find_walls(system: System, observed: Sequence[int], grid: Grid, stats: PathStatistics) -> Walls:
    """The edges of the box that are walls."""
    return frozenset(
        (axis, side)
        for axis, (state, ends) in enumerate(zip(observed, grid.bounds, strict=True))
        for side in (0, 1)
        if axis not in grid.periodic
        and CoordinateLine(system, stats, state).is_wall(ends[side], ends[1 - side] - ends[side])
    )
