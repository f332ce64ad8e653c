"""What is kept of a solve as it goes: marginals at every stop, and the density at some."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from torchfpk.grid import Grid
from torchfpk.solution import Evolution, Moments, Status

_VALUES_AT_ONCE = 2**17  # of densities that are summed together, since each is small


def marginal_moments(nodes: np.ndarray, masses: np.ndarray, highest: int) -> np.ndarray:
    """Mean, standard deviation and standardised moments 3 to `highest`; (times, highest).

    They are those of the mass that is in the box. Where there is no spread the shape is NaN.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        share = masses / masses.sum(1, keepdims=True)
        mean = share @ nodes
        offset = nodes - mean[:, None]
        std = np.sqrt((share * offset**2).sum(1))
        offset, power = offset / std[:, None], share * (offset / std[:, None]) ** 2
        shape = [(power := power * offset).sum(1) for _ in range(2, highest)]
    return np.stack([mean, std, *shape], axis=-1)


class History:
    """Holds tensors on the device, and copies them to the host once, at the end.

    Densities come in as the probability at each node. The moments of a periodic state are those
    of its value within the box.
    """

    def __init__(self, grid: Grid, snapshots: tuple[float, ...], frames: np.ndarray) -> None:
        self._grid, self._snapshots, self._frames = grid, set(snapshots), set(frames.tolist())
        self._densities: dict[float, Tensor] = {}
        self._waiting: dict[float, tuple[Tensor, Tensor]] = {}
        self._rows: dict[float, Tensor] = {}
        self._weights: list[Tensor] = []

    def record(self, time: float, density: Tensor, outflow: Tensor) -> None:
        """The tensors must not change afterwards."""
        if time in self._snapshots or time in self._frames:
            self._densities[time] = density
        self._waiting[time] = density, outflow
        if len(self._waiting) * density.numel() >= _VALUES_AT_ONCE:
            self._reduce()

    def _reduce(self) -> None:
        densities, outflows = map(torch.stack, zip(*self._waiting.values(), strict=True))
        wide = densities.double()
        sums = [wide]
        if wide.ndim == 3:
            self._weights = self._weights or [wide.new_tensor(_weights(x)) for x in self._grid.axes]
            sums = [(self._weights[1] @ wide.mT).flatten(1), (self._weights[0] @ wide).flatten(1)]
        negative = wide.clamp_max(0).flatten(1).sum(1)
        rows = torch.cat([*sums, negative[:, None], outflows[:, None]], dim=1)
        self._rows.update(zip(self._waiting, rows.unbind(), strict=True))
        self._waiting.clear()

    def finish(
        self, fields: Callable[[float], tuple[Tensor, Tensor]], status: Status, failure: str
    ) -> Evolution:
        """`fields` gives the coefficients a and b at a time."""
        if self._waiting:
            self._reduce()
        grid, axes = self._grid, len(self._grid.points)
        kinds = 3 if axes == 2 else 1
        ends = kinds * np.cumsum(grid.points)
        *parts, scalars = np.split(_stack(list(self._rows.values()), (ends[-1] + 2,)), ends, 1)
        sums = [np.split(part, kinds, 1) for part in parts]
        masses = [along[0] for along in sums]
        mass = masses[0].sum(1)

        values = np.stack([marginal_moments(np.arange(m.shape[1]), m, 4) for m in masses], axis=1)
        correlation = np.full_like(mass, np.nan)
        if axes == 2:
            with np.errstate(divide="ignore", invalid="ignore"):
                cross = sums[0][1] @ np.arange(grid.points[0]) / mass
                correlation = (cross - values[:, :, 0].prod(1)) / values[:, :, 1].prod(1)
        values[values[:, :, 1] <= 0.5, 2:] = np.nan  # a point, shared by two nodes, has no shape
        values[:, :, :2] *= grid.spacing[:, None]
        values[:, :, 0] += [nodes[0] for nodes in grid.axes]

        def kept(wanted: set[float]) -> tuple[np.ndarray, np.ndarray]:
            times = [time for time in self._rows if time in wanted]
            densities = _stack([self._densities[time] for time in times], grid.points)
            return np.array(times, dtype=float), densities / grid.cell_area

        times, pdf = kept(self._snapshots)
        coefficients = [fields(time) for time in times.tolist()]
        return Evolution(
            times,
            pdf,
            Moments(np.array(list(self._rows), dtype=float), values, correlation),
            tuple(m / step for m, step in zip(masses, grid.spacing, strict=True)),
            mass,
            0.0 - scalars[:, 0],
            scalars[:, 1],
            _stack([a for a, _ in coefficients], (axes, *grid.points)),
            _stack([b for _, b in coefficients], (axes, axes, *grid.points)),
            status,
            failure,
            *kept(self._frames),
            tuple(s[2] / step for s, step in zip(sums, grid.spacing, strict=True) if axes == 2),
        )


def _weights(nodes: np.ndarray) -> np.ndarray:
    """To sum over an axis with: 1, the node's number, and the positive part of the state.

    That part has a kink, so it is integrated exactly against a spline through the density.
    """
    spline = make_interp_spline(nodes, np.eye(len(nodes)), k=5)
    once, twice, low, high = *map(spline.antiderivative, (1, 2)), *nodes[[0, -1]]
    zero = min(max(low, 0.0), high)
    positive = high * once(high) - zero * once(zero) - twice(high) + twice(zero)
    return np.array([np.ones(len(nodes)), np.arange(len(nodes)), positive / (nodes[1] - low)])


def _stack(tensors: list[Tensor], shape: tuple[int, ...]) -> np.ndarray:
    return torch.stack(tensors).double().cpu().numpy() if tensors else np.empty((0, *shape))
