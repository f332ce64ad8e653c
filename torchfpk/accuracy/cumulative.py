"""Tail probabilities and quantiles of densities that are known at uniform nodes.

Between two nodes, log p is the polynomial through six nodes around them. That is of sixth order,
exact for a Gaussian, and as accurate in relative terms at 1e-30 as at the peak. Where no six
nodes are positive and smooth in the logarithm (round-off, negative lobes, a spike one cell wide),
p itself is joined by a straight line, which keeps both its sign and its mass.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_WIDTH = 6
_CENTRED = 2  # nodes to the left of the cell, in the window that is preferred
_SHIFTS = (4, 0, 3, 1, _CENTRED)  # the last that is smooth is taken
_ROUGHEST = 4.0  # fourth difference of log p
_SHARPEST = 2.0  # minus the second difference of log p: a Gaussian 0.7 cells wide
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_GAUSS = (_ABSCISSAE + 1) / 2
_TO_POWERS = np.linalg.inv(np.vander(np.arange(_WIDTH), increasing=True))
_TO_GAUSS = np.vander(_CENTRED + _GAUSS, _WIDTH, increasing=True) @ _TO_POWERS
_BISECTIONS = 45


class LowerTail:
    """The integral of each density from the start of its axis up to a level.

    For the upper tail give the mirror image, so that a small probability is never found as the
    difference of two large ones.

    Args:
        nodes: (n,), increasing and uniform, with n >= 6.
        densities: (rows, n).
        periodic: Whether the nodes are the centres of cells that tile a period. The axis is then
            that period, and otherwise runs from the first node to the last.
    """

    def __init__(self, nodes: np.ndarray, densities: np.ndarray, periodic: bool = False) -> None:
        self._spacing = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
        ghosts = _WIDTH // 2 if periodic else 0
        self._densities = np.pad(densities, ((0, 0), (ghosts, ghosts)), "wrap")
        self._first = nodes[0] - ghosts * self._spacing
        self._cells = self._densities.shape[1] - 1
        self._start = max(ghosts - 0.5, 0)  # in cells, as is the stop
        self._stop = self._cells - self._start
        self._rows = np.arange(len(densities))[:, None]

        logs = np.log(np.where(self._densities > 0, self._densities, np.nan))
        even = np.abs(np.diff(logs, 4)) <= _ROUGHEST
        blunt = np.diff(logs, 2) >= -_SHARPEST
        smooth = even[:, :-1] & even[:, 1:]
        for k in range(_WIDTH - 2):
            smooth &= blunt[:, k : k + smooth.shape[1]]
        self._logs = sliding_window_view(np.nan_to_num(logs), _WIDTH, axis=1)

        cells = np.arange(self._cells)
        self._window = np.full((len(densities), self._cells), -1)  # -1: a straight line
        for shift in _SHIFTS:
            start = np.clip(cells - shift, 0, smooth.shape[1] - 1)
            np.copyto(self._window, start, where=smooth[:, start])

        whole = (self._densities[:, :-1] + self._densities[:, 1:]) / 2 * self._spacing
        centred = np.exp(self._logs[smooth] @ _TO_GAUSS.T) @ _WEIGHTS / 2
        whole[:, _CENTRED : _CENTRED + smooth.shape[1]][smooth] = centred * self._spacing
        rows, others = np.nonzero((self._window >= 0) & (self._window != cells - _CENTRED))
        whole[rows, others] = self._part(rows, others, np.ones(len(rows)))
        skipped = int(self._start)
        whole[:, :skipped] = 0
        before = self._part(self._rows, np.array([[skipped]]), np.array([[self._start % 1]]))
        self._at_nodes = np.pad(whole.cumsum(axis=1), ((0, 0), (1, 0))) - before

    def density(self, levels: np.ndarray) -> np.ndarray:
        """(rows, levels): the density itself, which is 0 beyond the axis."""
        cell, fraction = self._locate(levels)
        values = self._values(self._rows, cell, fraction[..., None])[..., 0]
        inside = np.abs((levels - self._first) / self._spacing - (cell + fraction)) < 1e-9
        return np.where(inside, values, 0)

    def probability(self, levels: np.ndarray) -> np.ndarray:
        """(rows, levels): the mass below each level."""
        cell, fraction = self._locate(levels)
        return self._at_nodes[self._rows, cell] + self._part(self._rows, cell, fraction)

    def level(self, probabilities: np.ndarray) -> np.ndarray:
        """(rows, k): the lowest level with that mass below it, or NaN if none has.

        `probabilities` is (k,) or (rows, k).
        """
        reached = self._at_nodes[:, None, 1:] >= probabilities[..., None]
        cell = reached.argmax(axis=-1)
        wanted = probabilities - self._at_nodes[self._rows, cell]
        fraction = np.full(cell.shape, 0.5)
        for halving in range(2, _BISECTIONS):
            short = self._part(self._rows, cell, fraction) < wanted
            fraction += np.where(short, 1, -1) * 0.5**halving
        found = reached.any(axis=-1) & (cell + fraction <= self._stop)
        return np.where(found, self._first + (cell + fraction) * self._spacing, np.nan)

    def _locate(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        position = np.clip((levels[None] - self._first) / self._spacing, self._start, self._stop)
        cell = np.minimum(position.astype(int), self._cells - 1)
        return cell, position - cell

    def _part(self, rows: np.ndarray, cell: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        """The mass in the first `fraction` of each cell. The arguments broadcast."""
        values = self._values(rows, cell, fraction[..., None] * _GAUSS)
        return values @ _WEIGHTS / 2 * fraction * self._spacing

    def _values(self, rows: np.ndarray, cell: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The density at points of each cell, given as fractions of it along one more axis."""
        left, right = (self._densities[rows, cell + k][..., None] for k in (0, 1))
        window = self._window[rows, cell]
        curved = (window >= 0)[..., None]
        powers = self._logs[rows, window] @ _TO_POWERS.T * curved
        within = (cell - window)[..., None] + points
        logs = np.zeros_like(within)
        for power in reversed(range(_WIDTH)):
            logs = logs * within + powers[..., power, None]
        return np.where(curved, np.exp(logs), left + (right - left) * points)
