"""Values of a state beyond which the equations are undefined, as 0 is under sqrt(x).

Where the noise vanishes there, a true path stays inside, and a step of finite length may not. The
same holds at the zero of sqrt(max(x, 0)) in Ito's calculus, although the equations go on there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from torchfpk.expressions.algebra import Call
from torchfpk.expressions.trees import states_in
from torchfpk.paths.derivatives import filled, functions, nodes
from torchfpk.paths.heun import Barrier
from torchfpk.problem import System

_TICKS = 64
_ROOTS = (0.1, 0.9)  # the powers of the distance with which a noise vanishes like a root
_PARTIAL = ("sqrt", "pow", "log", "log10", "log1p", "asin", "acos")


@dataclass(frozen=True)
class Edge:
    """The equations are continuous up to `place`, whatever the time and the other states."""

    state: int
    side: int  # -1 for a floor, 1 for a ceiling
    place: float
    scale: float  # of the state
    slack: float  # a push outwards that counts as none: a speed at a root, and else a distance
    root: bool = False  # the state's noise vanishes like a root, and is read in Ito's sense
    closed: bool = True  # the equations are undefined beyond it

    def limit(self, dtype: torch.dtype) -> float:
        """The last value that is safe from rounding."""
        info = torch.finfo(dtype)
        inset = max(4 * info.eps * abs(self.place), 1e-30 * self.scale, info.tiny)
        return self.place - self.side * inset * self.closed

    def barrier(self, dtype: torch.dtype, number: Callable[[float], object] = float) -> Barrier:
        limit, slack = number(self.limit(dtype)), number(self.slack)
        return Barrier(self.state, self.side, limit, slack, self.root, self.closed)


def off_edges(edges: Sequence[Edge], states: Sequence[Tensor], share: float) -> list[Tensor]:
    """States that are at least a share of their mean distance from each edge."""
    states = list(states)
    for edge in edges:
        depth = (edge.place - states[edge.state]) * edge.side
        least = share * depth.abs().mean()
        kept = states[edge.state]
        states[edge.state] = kept.where(depth.abs() >= least, edge.place - edge.side * least)
    return states


def _start_scales(system: System) -> tuple[np.ndarray, np.ndarray]:
    """A state at which the paths start, and each component's size there, or else 1."""
    start = system.initial
    centre = start.means[start.weights.argmax()]
    sizes = np.abs(centre) + np.sqrt(np.diagonal(start.covariances, axis1=1, axis2=2).max(0))
    return centre, np.where(sizes > 0, sizes, 1.0)


def near_start(
    system: System, times: np.ndarray, device: torch.device
) -> tuple[Tensor, list[Tensor]]:
    """Arguments for a system's functions: the times (times, 1) and three states (times, 3)."""
    centre, sizes = _start_scales(system)
    points = torch.tensor(centre[:, None] + np.outer(sizes, [-0.6, 0.1, 0.9]), device=device)
    return points.new_tensor(times)[:, None], [y.expand(len(times), -1) for y in points]


@lru_cache(maxsize=16)
def find_edges(system: System, end: float, device: torch.device) -> tuple[Edge, ...]:
    """Search along each axis, from four times and four places near the start."""
    centre, sizes = _start_scales(system)
    uneven = 1e-3 * sizes * np.sqrt(np.arange(2, len(sizes) + 2))
    bases = centre + np.outer([1, 2, -1, -2], uneven)
    times = torch.tensor([[0.13], [0.62], [0.29], [0.97]], dtype=torch.float64, device=device) * end

    def along(state: int, values: np.ndarray) -> list[Tensor]:
        """The states, each (4, points), along one axis."""
        points = np.repeat(bases.T[:, :, None], values.shape[-1], axis=2)
        points[state] = values
        return list(torch.tensor(points, device=device))

    def entries(own: System, state: int, values: np.ndarray) -> Tensor:
        states = along(state, values)
        return torch.stack([filled(e, states[0]) for f in functions(own) for e in f(times, states)])

    def noise(state: int, values: np.ndarray) -> np.ndarray:
        """The size of the state's largest entry of sigma."""
        states = along(state, values)
        row = torch.stack([filled(g, states[0]) for g in system.sigma(times, states)[state]])
        return row.abs().amax(0).cpu().numpy()

    def undefined(state: int, values: np.ndarray) -> np.ndarray:
        return entries(system, state, values).isnan().any(0).cpu().numpy()

    def search(state: int, side: int) -> Edge | None:
        reach = side * sizes[state] * np.r_[0, np.geomspace(1e-3, 1e4, _TICKS - 1)]
        lines = bases[:, state, None] + reach
        found = _end_of_domain(partial(undefined, state), lines)
        closed = found is not None
        if system.ito and not closed:
            found = _end_of_noise(partial(noise, state), lines)
        if found is None:
            return None
        place, used = found
        scale = float(max(abs(place - centre[state]), abs(centre[state])) + 1e-3 * sizes[state])
        place *= abs(place) > 1e-18 * scale
        edge, own = Edge(state, side, place, scale, 1e-6 * scale, closed=closed), system
        if system.ito:
            near, far = noise(state, place - side * scale * np.array([1e-11, 1e-8]))[used].T
            if (far > 0).any() and _is_root(near[far > 0] / far[far > 0]):
                edge, own = replace(edge, root=True, slack=edge.slack / end), system.ito.system
        if not closed:
            return edge if edge.root else None
        line = edge.limit(torch.float64) - side * scale * np.array([0, 1e-12, 1e-3])
        last, near, far = entries(own, state, line)[:, used].abs().cpu().numpy().T
        return edge if (np.abs(last - near) <= 0.05 * (near + far)).all() else None

    found = (search(state, side) for state in _candidates(system) for side in (-1, 1))
    return tuple(edge for edge in found if edge)


_Found = tuple[float, np.ndarray] | None
"""A place, and the lines from which it is seen."""


def _end_of_domain(undefined: Callable[[np.ndarray], np.ndarray], lines: np.ndarray) -> _Found:
    """The last value at which the equations are defined, if it is the same on each line."""

    def first(values: np.ndarray) -> np.ndarray:
        """0 for a line that starts outside, and -1 for one that never leaves."""
        outside = undefined(values)
        return np.where(outside.any(1), outside.argmax(1), -1)

    beyond = first(lines)
    used = np.flatnonzero(beyond > 0)
    if len(used) < 2 or (beyond < 0).any():
        return None
    inside, outside = lines[used[0], beyond[used[0]] - 1 :][:2]
    for _ in range(11):
        line = np.linspace(inside, outside, _TICKS)
        beyond = first(line)[used]
        if beyond.min() != beyond.max() or beyond[0] <= 0:
            return None
        inside, outside = line[beyond[0] - 1 :][:2]
    return float(inside), used


def _end_of_noise(noise: Callable[[np.ndarray], np.ndarray], lines: np.ndarray) -> _Found:
    """Where the noise first falls to zero, or to a minimum, on the first line that has any."""
    sizes = noise(lines)
    if not len(used := np.flatnonzero(sizes[:, 0] > 0)):
        return None
    line, size = lines[used[0]], sizes[used[0]]
    lowest = (size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:])
    if not lowest.any():
        return None
    least = 1 + int(lowest.argmax())
    for _ in range(14):
        line = np.linspace(line[max(least - 1, 0)], line[min(least + 1, _TICKS - 1)], _TICKS)
        least = int(noise(line)[used[0]].argmin())
    return float(line[least]), used


def _is_root(ratios: np.ndarray) -> bool:
    """From a noise's size over its size a thousand times as far from the edge."""
    return bool(((ratios < 1e-3 ** _ROOTS[0]) & (ratios > 1e-3 ** _ROOTS[1])).all())


def _candidates(system: System) -> list[int]:
    if system.expressions is None:
        return list(range(len(system.names)))
    calls = (node for node in nodes(system) if isinstance(node, Call) and node.name in _PARTIAL)
    return sorted({state for call in calls for state in states_in(call)})
