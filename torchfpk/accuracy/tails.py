"""A density whose tails are taken from weighted paths, from where its own stop agreeing with them.

Each marginal is corrected at every dense time. The joint density at a snapshot is then raked to its
marginals: multiplied by one function of each state, which leaves its dependence as it is.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from torchfpk.accuracy.tails_fit import smooth_densities
from torchfpk.grid import Grid
from torchfpk.rare.histograms import BINS, WeightedMarginal
from torchfpk.solution import Evolution, Moments
from torchfpk.solver.history import marginal_moments

_AGREEMENT = 0.07  # of the logarithm of an exceedance, within which the density's own is kept
_LIKENESS = 0.7  # the same, within which it still gives the dependence between the states
_RAKINGS = 300
_FITTED_BINS = 400
_TINY = 1e-300


class TailCorrection:
    """Holds what the paths say on one grid, and corrects any evolution on its dense times."""

    def __init__(self, grid: Grid, joint: np.ndarray, axes: dict[int, WeightedMarginal]) -> None:
        self._grid, self._joint, self._axes = grid, joint, axes
        self._densities = {axis: _smoothed(a, grid, axis) for axis, a in axes.items()}
        for axis, side in grid.closed:  # half of that node's cell is beyond the range
            self._densities[axis][:, -side] /= 2
        masses = [a.masses for a in axes.values()]
        self._escaped = masses[0][:, [0, -1]].sum(1)
        self._outside = np.max([m[:, [1, -2]].sum(1) for m in masses], axis=0)
        self._mass = np.min([m[:, 2:-2].sum(1) for m in masses], axis=0)

    def __call__(self, evolution: Evolution, group: int | None = None) -> Evolution:
        """A replicate takes the tails of its own `group` of the paths, so that bands hold there."""
        grid, times = self._grid, evolution.moments.times
        marginals, upward, likeness = [], [], []
        for axis, (own, step) in enumerate(zip(evolution.marginals, grid.spacing, strict=True)):
            paths, kept, alike = own.clip(0), np.ones_like(own), np.ones_like(own)
            if axis in self._axes:
                paths = np.where(np.isnan(self._densities[axis]), paths, self._densities[axis])
                sides = [side for side in (0, 1) if (axis, side) not in grid.without_tails]
                kept, alike = (_kept(own, paths, limit, sides) for limit in (_AGREEMENT, _LIKENESS))
                if group is not None:
                    paths = paths * self._group_factor(self._axes[axis], group)
            corrected = kept * own.clip(0) + (1 - kept) * paths
            scale = self._mass[:, None] / (corrected.sum(1, keepdims=True) * step + _TINY)
            marginals.append(corrected * scale)
            likeness.append(alike)
            if evolution.upward:
                rates = 0.0
                if axis in self._axes:
                    rates = paths * _mean_at_nodes(self._axes[axis].upward, self._axes[axis].masses)
                upward.append((kept * evolution.upward[axis].clip(0) + (1 - kept) * rates) * scale)

        def joined(time: float, pdf: np.ndarray, sampled: np.ndarray) -> np.ndarray:
            row = np.abs(times - time).argmin()
            return self._raked(
                pdf, sampled, [m[row] for m in marginals], [a[row] for a in likeness]
            )

        pdf = np.array(list(map(joined, evolution.times, evolution.pdf, self._joint)))
        nothing = [np.zeros(grid.points)] * len(evolution.frame_times)
        frames = list(map(joined, evolution.frame_times, evolution.frames, nothing))
        rows = np.abs(times[:, None] - evolution.times).argmin(0)
        for axis, marginal in enumerate(marginals):
            others = tuple(1 + other for other in range(len(marginals)) if other != axis)
            marginal[rows] = pdf.sum(others) * grid.cell_area / grid.spacing[axis]
        return replace(
            evolution,
            pdf=pdf,
            moments=self._moments(evolution.moments, marginals, pdf, rows),
            marginals=tuple(marginals),
            mass=self._mass,
            negative_mass=np.zeros_like(self._mass),
            outflow=1 - self._mass if self._escaped.any() else self._outside,
            frames=np.array(frames) if frames else evolution.frames,
            upward=tuple(upward),
            escaped=self._escapes(evolution),
        )

    def _escapes(self, evolution: Evolution) -> np.ndarray | None:
        """If paths escape, those that are beyond the box are taken to be on their way."""
        if not self._escaped.any():
            return None

        def lost(masses: np.ndarray) -> np.ndarray:
            return masses[:, [0, -1]] + masses[:, [1, -2]]

        halves = np.repeat((1 - self._mass[:, None]).clip(0) / 2, 2, 1)  # a circle has no sides
        sides = [
            lost(self._axes[axis].masses) if axis in self._axes else halves
            for axis in range(len(evolution.marginals))
        ]
        return np.stack(sides, axis=1)

    def _group_factor(self, axis: WeightedMarginal, group: int) -> np.ndarray | float:
        share = axis.groups[group, 0].sum()
        return _mean_at_nodes(axis.groups[group] / share, axis.masses) if share else 1.0

    def _raked(
        self,
        pdf: np.ndarray,
        sampled: np.ndarray,
        marginals: list[np.ndarray],
        likeness: list[np.ndarray],
    ) -> np.ndarray:
        """A joint density with these marginals, shaped like `pdf` where that is trusted."""
        if len(marginals) == 1:
            return marginals[0]
        grid = self._grid
        rows, columns = (m * step for m, step in zip(marginals, grid.spacing, strict=True))
        # The paths are smoothed across a tail, and never along it, where they fall steeply.
        across = [
            gaussian_filter1d(
                sampled, 0.8, axis, mode="wrap" if axis in grid.periodic else "nearest"
            )
            for axis in (0, 1)
        ]
        in_first = columns**2 / (rows[:, None] ** 2 + columns**2 + _TINY)
        paths = in_first * across[1] + (1 - in_first) * across[0]
        trust = np.outer(*likeness) * (pdf > 0) if sampled.any() else pdf > 0
        masses = trust * pdf * grid.cell_area + (1 - trust) * paths + 1e-9 * np.outer(rows, columns)
        down = np.ones_like(rows)
        for _ in range(_RAKINGS):
            along = columns / (down @ masses + _TINY)
            down, before = rows / (masses @ along + _TINY), down
            if np.allclose(down, before, rtol=1e-6, atol=0):
                break
        return down[:, None] * masses * along / grid.cell_area

    def _moments(
        self, before: Moments, marginals: list[np.ndarray], pdf: np.ndarray, rows: np.ndarray
    ) -> Moments:
        """No joint density is kept between snapshots, so the correlation's change is joined up."""
        axes = self._grid.axes
        values = np.stack(
            [marginal_moments(x, m, 4) for x, m in zip(axes, marginals, strict=True)], 1
        )
        if len(axes) == 1:
            return replace(before, values=values)
        with np.errstate(divide="ignore", invalid="ignore"):
            first, second = (
                (x - values[rows, i, :1]) / values[rows, i, 1:2] for i, x in enumerate(axes)
            )
            found = np.einsum("si,sij,sj->s", first, pdf, second) / pdf.sum((1, 2))
        change = np.nan_to_num(found - before.correlation[rows])
        known = np.r_[0, before.times[rows]], np.r_[0, change]
        return Moments(before.times, values, before.correlation + np.interp(before.times, *known))


def _smoothed(paths: WeightedMarginal, grid: Grid, axis: int) -> np.ndarray:
    """A grid that is fine for a jump at its end has bins too small for any penalty: pool them."""
    bins = len(paths.edges) - 1
    most = max(bins // _FITTED_BINS, 1) if grid.closed else 1
    size = max(k for k in range(1, most + 1) if bins % k == 0)
    sums = (s[:, 2:-2].reshape(len(s), -1, size).sum(2) for s in (paths.masses, paths.squares))
    return smooth_densities(paths.edges[::size], next(sums), next(sums), grid.axes[axis])


def _kept(own: np.ndarray, paths: np.ndarray, limit: float, sides: list[int]) -> np.ndarray:
    """The weight of a marginal's own values, (rows, nodes). `sides` are those with a tail.

    Going outwards, it falls from 1 to 0 over the decade of probability before the first node at
    which the marginal is not positive, or its exceedance is off by more than `limit`.
    """
    weight = np.ones_like(own)
    for order in (slice(None, None, -1 if side else 1) for side in sides):
        mine, theirs = (density[:, order].cumsum(1) for density in (own, paths))
        total = theirs[:, -1:] + _TINY
        agrees = (own[:, order] > 0) & (np.abs(mine - theirs) <= limit * theirs)
        wrong = np.where(~agrees & (theirs <= total / 2), theirs, 0).max(1, keepdims=True)
        decades = (np.log10(theirs + _TINY) - np.log10(wrong + _TINY)).clip(0, 1)
        weight[:, order] *= decades**2 * (3 - 2 * decades)
    return weight


def _mean_at_nodes(sums: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """The ratio of two of an axis's histograms, over the bins about each node, (rows, nodes)."""
    filled = masses[:, 2:-2] > 0
    ratio = np.where(filled, sums[:, 2:-2] / (masses[:, 2:-2] + _TINY), 0)
    above, below = (
        gaussian_filter1d(np.pad(a * 1.0, ((0, 0), (1, 1))), BINS, 1) for a in (ratio, filled)
    )
    return ((above[:, 1:] + above[:, :-1]) / (below[:, 1:] + below[:, :-1] + _TINY))[:, ::BINS]
