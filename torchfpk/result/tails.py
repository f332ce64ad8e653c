"""Tail probabilities and quantiles of densities that are known at uniform nodes.

Between two nodes, log p is the polynomial through six nodes around them. That is of sixth order,
exact for a Gaussian, and as accurate in relative terms at 1e-30 as at the peak. Where no six
nodes are positive and smooth in the logarithm (round-off, negative lobes, a spike one cell wide),
p itself is joined by a straight line, which keeps both its sign and its mass.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_WIDTH = 6
_SHIFTS = (4, 0, 3, 1, 2)  # nodes to the left of the cell; the last is centred, and preferred
_ROUGHEST = 4.0  # fourth difference of log p
_SHARPEST = 2.0  # minus the second difference of log p: a Gaussian 0.7 cells wide
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_TO_POWERS = np.linalg.inv(np.vander(np.arange(_WIDTH), increasing=True))
_BISECTIONS = 45


class LowerTail:
    """The integral of each density from the first node up to a level.

    For the upper tail give the mirror image, so that a small probability is never found as the
    difference of two large ones.

    Args:
        nodes: (n,), increasing and uniform, with n >= 6.
        densities: (rows, n).
    """

    def __init__(self, nodes: np.ndarray, densities: np.ndarray) -> None:
        self._first, self._cells = nodes[0], len(nodes) - 1
        self._spacing = (nodes[-1] - nodes[0]) / self._cells
        self._densities = densities
        self._rows = np.arange(len(densities))[:, None]

        logs = np.log(np.where(densities > 0, densities, np.nan))
        windows = sliding_window_view(logs, _WIDTH, axis=1)
        smooth = np.asarray((np.abs(np.diff(windows, 4)) <= _ROUGHEST).all(-1))
        smooth &= (np.diff(windows, 2) >= -_SHARPEST).all(-1)
        self._powers = np.where(smooth[..., None], windows, 0) @ _TO_POWERS.T

        cells = np.arange(self._cells)
        self._window = np.full((len(densities), self._cells), -1)  # -1: a straight line
        for shift in _SHIFTS:
            start = np.clip(cells - shift, 0, smooth.shape[1] - 1)
            self._window = np.where(smooth[:, start], start, self._window)
        whole = self._part(cells[None], np.ones((1, self._cells)))
        self._at_nodes = np.pad(whole.cumsum(axis=1), ((0, 0), (1, 0)))

    def probability(self, levels: np.ndarray) -> np.ndarray:
        """(rows, levels): the mass below each level."""
        position = np.clip((levels[None] - self._first) / self._spacing, 0, self._cells)
        cell = np.minimum(position.astype(int), self._cells - 1)
        return self._at_nodes[self._rows, cell] + self._part(cell, position - cell)

    def level(self, probabilities: np.ndarray) -> np.ndarray:
        """(rows, probabilities): the lowest level with that mass below it, or NaN if none has."""
        reached = self._at_nodes[:, None, 1:] >= probabilities[:, None]
        cell = reached.argmax(axis=-1)
        wanted = probabilities - self._at_nodes[self._rows, cell]
        fraction = np.full(cell.shape, 0.5)
        for halving in range(2, _BISECTIONS):
            fraction += np.where(self._part(cell, fraction) < wanted, 1, -1) * 0.5**halving
        levels = self._first + (cell + fraction) * self._spacing
        return np.where(reached.any(axis=-1), levels, np.nan)

    def _part(self, cell: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        """The mass in the first `fraction` of each cell; both broadcast to (rows, k)."""
        left, right = self._densities[self._rows, cell], self._densities[self._rows, cell + 1]
        straight = left + (right - left) * fraction / 2

        window = self._window[self._rows, cell]
        powers = self._powers[self._rows, window] * (window >= 0)[..., None]
        points = (cell - window)[..., None] + fraction[..., None] * (_ABSCISSAE + 1) / 2
        logs = np.zeros_like(points)
        for power in reversed(range(_WIDTH)):
            logs = logs * points + powers[..., power, None]
        curved = np.exp(logs) @ _WEIGHTS / 2
        return np.where(window >= 0, curved, straight) * fraction * self._spacing
