"""Values of a state beyond which the equations are undefined, as 0 is under sqrt(x).

Where the noise vanishes there, a true path stays inside, and a step of finite length may not.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchfpk.expressions.algebra import Call
from torchfpk.expressions.trees import states_in
from torchfpk.paths.derivatives import filled, functions, nodes
from torchfpk.problem import System

_TICKS = 64
_PARTIAL = ("sqrt", "pow", "log", "log10", "log1p", "asin", "acos")


@dataclass(frozen=True)
class Edge:
    """The equations are continuous up to `place`, whatever the time and the other states."""

    state: int
    side: int  # -1 for a floor, 1 for a ceiling
    place: float
    scale: float  # of the state

    def limits(self, dtype: torch.dtype) -> tuple[float, float]:
        """The last value that is safe from rounding, and a push outwards that counts as none."""
        info = torch.finfo(dtype)
        inset = max(4 * info.eps * abs(self.place), 1e-30 * self.scale, info.tiny)
        return self.place - self.side * inset, 1e-6 * self.scale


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

    def entries(state: int, values: np.ndarray) -> Tensor:
        """(entries, 4, points), along one axis."""
        points = np.repeat(bases.T[:, :, None], values.shape[-1], axis=2)
        points[state] = values
        states = torch.tensor(points, device=device).unbind()
        rows = [filled(e, states[0]) for f in functions(system) for e in f(times, states)]
        return torch.stack(rows)

    def first_undefined(state: int, values: np.ndarray) -> np.ndarray:
        """Its index from each base: 0 for a base that is itself outside, and -1 for none."""
        undefined = entries(state, values).isnan().any(0).cpu().numpy()
        return np.where(undefined.any(1), undefined.argmax(1), -1)

    def search(state: int, side: int) -> Edge | None:
        reach = side * sizes[state] * np.r_[0, np.geomspace(1e-3, 1e4, _TICKS - 1)]
        line = bases[:, state, None] + reach
        beyond = first_undefined(state, line)
        used = np.flatnonzero(beyond > 0)
        if len(used) < 2 or (beyond < 0).any():
            return None
        inside, outside = line[used[0], beyond[used[0]] - 1 :][:2]
        for _ in range(11):
            line = np.linspace(inside, outside, _TICKS)
            beyond = first_undefined(state, line)[used]
            if beyond.min() != beyond.max() or beyond[0] <= 0:
                return None
            inside, outside = line[beyond[0] - 1 :][:2]
        scale = max(abs(inside - centre[state]), abs(centre[state])) + 1e-3 * sizes[state]
        edge = Edge(state, side, float(inside) * (abs(inside) > 1e-18 * scale), float(scale))
        line = edge.limits(torch.float64)[0] - side * scale * np.array([0, 1e-12, 1e-3])
        last, near, far = entries(state, line)[:, used].abs().unbind(-1)
        return edge if bool(((last - near).abs() <= 0.05 * (near + far)).all()) else None

    found = (search(state, side) for state in _candidates(system) for side in (-1, 1))
    return tuple(edge for edge in found if edge)


def _candidates(system: System) -> list[int]:
    if system.expressions is None:
        return list(range(len(system.names)))
    calls = (node for node in nodes(system) if isinstance(node, Call) and node.name in _PARTIAL)
    return sorted({state for call in calls for state in states_in(call)})
