"""Splitting the steps across which the trapezoid rule would miss what a function of time does."""

import math

import numpy as np

from torchfpk.model.forcing.sampling import RESOLUTION, Samples, weights

# The area between a function and its chord, as a share of the function's own area nearby. A sine
# passes the first at 0.2 radians a step. Halving the step does not refine the parts of a step that
# was split, so those are held to the second.
_WHOLE_STEP = 2.5e-3
_PART = 5e-4
_NEARBY = 16  # lengths of an interval, on each side of it


def even_steps(end: float, dt: float) -> np.ndarray:
    """The multiples of dt, and the end."""
    return np.append(np.arange(math.ceil(end / dt * (1 - 1e-9))) * dt, end)


def split_steps(samples: Samples, dt: float) -> np.ndarray:
    """The times that divide each such step, and its two ends, so that they serve any grid."""
    end = samples.times[-1]
    grid = even_steps(end, dt)
    centres, brackets = (grid[1:] + grid[:-1]) / 2, _brackets(samples)
    chords = _Chords(samples, np.concatenate([grid, centres, brackets]))
    on_grid, between = chords.index(grid), chords.index(centres)
    rough = chords.worst(on_grid[:-1], on_grid[1:], _WHOLE_STEP) >= 0
    # A kink that lies on the grid shows only in the steps of a grid that is shifted.
    astride = chords.worst(between[:-1], between[1:], _WHOLE_STEP) >= 0
    rough[1:] |= astride
    rough[:-1] |= astride

    kept = [on_grid[:-1][rough], on_grid[1:][rough], chords.index(brackets)]
    mesh = np.union1d(on_grid, kept[-1])
    inside = rough[np.searchsorted(on_grid, mesh[:-1], side="right") - 1]
    first, last = mesh[:-1][inside], mesh[1:][inside]
    while len(first):
        at = chords.worst(first, last, _PART)
        first, at, last = (index[at >= 0] for index in (first, at, last))
        kept.append(at)
        first, last = np.concatenate([first, at]), np.concatenate([at, last])
    times = chords.times[np.unique(np.concatenate(kept))]
    return times[(times > 0) & (times < end)]


def _brackets(samples: Samples) -> np.ndarray:
    """Two times about each jump, far enough from it that rounding cannot change their side."""
    times, margin = samples.times, RESOLUTION * samples.times[-1]
    change = np.abs(np.diff(samples.values))
    beside = np.pad(change, ((0, 0), (1, 1)))
    sudden = change > 100 * (beside[:, :-2] + beside[:, 2:]) + samples.noise
    (cells,) = np.nonzero(sudden.any(0) & (np.diff(times) <= margin))
    return np.concatenate([times[cells] - margin, times[cells + 1] + margin]).clip(0, times[-1])


class _Chords:
    """Compares the functions with straight lines between any two of their samples."""

    def __init__(self, samples: Samples, more: np.ndarray) -> None:
        self.times = np.union1d(samples.times, more)
        self.values = np.array([np.interp(self.times, samples.times, v) for v in samples.values])
        self.weights = weights(self.times)
        sizes = np.abs(self.values)
        strips = (sizes[:, 1:] + sizes[:, :-1]) * (np.diff(self.times) / 2)
        self.areas = np.pad(strips.cumsum(1), ((0, 0), (1, 0)))
        self.size, self.noise = samples.size, samples.noise + np.finfo(float).tiny

    def index(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.times, times)

    def worst(self, first: np.ndarray, last: np.ndarray, tolerance: float) -> np.ndarray:
        """For each interval, the sample furthest from its chord, or -1 if the chord will do."""
        if not len(first):
            return first
        counts = last - first + 1
        offsets = counts.cumsum() - counts
        owner = np.repeat(np.arange(len(first)), counts)
        index = np.arange(len(owner)) + (first - offsets)[owner]
        early, late = self.times[first], self.times[last]
        length = late - early
        share = (self.times[index] - early[owner]) / length[owner]
        before, after = self.values[:, first][:, owner], self.values[:, last][:, owner]
        gaps = np.abs(self.values[:, index] - before - share * (after - before))

        reach = np.array([early - _NEARBY * length, late + _NEARBY * length])
        nearby = np.array([np.diff(np.interp(reach, self.times, a), axis=0)[0] for a in self.areas])
        allowed = (
            tolerance * (nearby / (2 * _NEARBY + 1) + self.size * length) + self.noise * length
        )
        failed = np.add.reduceat(gaps * self.weights[index], offsets, axis=1) > allowed
        failed &= length > 4 * RESOLUTION * self.times[-1]
        # Of equal gaps the middle one is taken, so that a fast wave is halved and not peeled.
        score = (gaps * (failed / np.where(failed, allowed, 1))[:, owner]).max(0)
        score *= (1 + 0.4 * share * (1 - share)) * ((share > 0) & (share < 1))
        best = np.maximum.reduceat(score, offsets)
        at = np.maximum.reduceat(np.where(score == best[owner], index, -1), offsets)
        return np.where(best > 0, at, -1)
