"""What is kept of a solve as it goes: marginals at every stop, and the density at some."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfpk.grid import Grid
from torchfpk.solution import Evolution, Moments, Status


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

    Densities come in as the probability at each node.
    """

    def __init__(self, grid: Grid, snapshots: tuple[float, ...], frames: np.ndarray) -> None:
        self._grid, self._snapshots, self._frames = grid, set(snapshots), set(frames.tolist())
        self._rows: dict[float, Tensor] = {}
        self._densities: dict[float, Tensor] = {}

    def record(self, time: float, density: Tensor, outflow: Tensor) -> None:
        wide = density.double()
        first, second = (
            torch.arange(n, dtype=wide.dtype, device=wide.device) for n in density.shape
        )
        scalars = torch.stack([first @ (wide @ second), -wide.clamp_max(0).sum(), outflow])
        if time in self._snapshots or time in self._frames:
            self._densities[time] = density
        self._rows[time] = torch.cat([wide.sum(1), wide.sum(0), scalars])

    def forget(self, time: float) -> None:
        """Drop what was recorded at a time at which the density turned out to be unsound."""
        self._rows.pop(time, None)

    def finish(
        self, fields: Callable[[float], tuple[Tensor, Tensor]], status: Status, failure: str
    ) -> Evolution:
        """`fields` gives the coefficients a and b at a time."""
        grid = self._grid
        rows, columns = grid.points
        table = _stack(list(self._rows.values()), (rows + columns + 3,))
        masses = table[:, :rows], table[:, rows:-3]
        cross, negative, outflow = table[:, -3:].T
        mass = masses[0].sum(1)

        in_cells = [marginal_moments(np.arange(m.shape[1]), m, 4) for m in masses]
        with np.errstate(divide="ignore", invalid="ignore"):
            covariance = cross / mass - in_cells[0][:, 0] * in_cells[1][:, 0]
            correlation = covariance / (in_cells[0][:, 1] * in_cells[1][:, 1])
        values = np.stack(in_cells, axis=1)
        values[:, :, :2] *= grid.spacing[:, None]
        values[:, :, 0] += np.array(grid.bounds)[:, 0]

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
            (masses[0] / grid.spacing[0], masses[1] / grid.spacing[1]),
            mass,
            negative + 0.0,
            outflow,
            _stack([a for a, _ in coefficients], (2, rows, columns)),
            _stack([b for _, b in coefficients], (2, 2, rows, columns)),
            status,
            failure,
            *kept(self._frames),
        )


def _stack(tensors: list[Tensor], shape: tuple[int, ...]) -> np.ndarray:
    return torch.stack(tensors).double().cpu().numpy() if tensors else np.empty((0, *shape))
