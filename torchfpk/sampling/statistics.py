"""Where the paths are: their moments and range at each recorded time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import comb

import numpy as np
import torch
from torch import Tensor

from torchfpk.errors import InputError
from torchfpk.expressions.trees import states_in
from torchfpk.runtime import distributed
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.integrator import Trajectories
from torchfpk.sampling.pilot import domain_error, escape_error
from torchfpk.sampling.sums import power_sums
from torchfpk.solution import Moments

_FENCE = 0.1  # of the other paths' range, on each side


@dataclass(frozen=True, eq=False)
class PathStatistics:
    """Statistics of `samples` paths, in float64 on the host; R records of n states.

    At each record they describe the paths that have not escaped.
    """

    samples: int
    times: np.ndarray  # (R,)
    mean: np.ndarray  # (R, n)
    covariance: np.ndarray  # (R, n, n)
    higher: np.ndarray  # (R, 2, n), third and fourth central moments
    low: np.ndarray  # (R, n)
    high: np.ndarray  # (R, n)
    escaped: np.ndarray = field(default_factory=lambda: np.zeros((1, 1, 2)))
    """(R, n, 2): the share of all the paths that is lost to -inf, and to +inf."""

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2).clip(0))

    def moments(self, observed: tuple[int, ...]) -> Moments:
        """A state with no spread has no skewness or kurtosis, and a lone one no correlation."""
        shown = list(observed)
        std = self.std[:, shown]
        unit = np.where(std > 0, std, np.nan)
        shape = [self.higher[:, k, shown] / unit ** (k + 3) for k in (0, 1)]
        values = np.stack([self.mean[:, shown], std, *shape], axis=-1)
        joint = self.covariance[:, shown[0], shown[1]] if len(shown) > 1 else np.nan
        return Moments(self.times, values, joint / unit.prod(1))


class RunningStatistics:
    """Sums of powers, taken about the first paths' median so that no digits cancel."""

    def __init__(self, times: np.ndarray, states: int, device: torch.device) -> None:
        self._times = times
        self._origin = torch.zeros(len(times), states, dtype=torch.float64, device=device)
        self._powers = self._origin.new_zeros(5, len(times), states)
        self._products = self._origin.new_zeros(len(times), states, states)
        self._extremes = self._origin.new_full((2, len(times), states), -torch.inf)
        self._lost = self._origin.new_zeros(3, len(times), states)  # to -inf, +inf and NaN
        self._started = False

    def add(self, values: Tensor, skip: Tensor | None = None) -> None:
        """Count (records, states, paths). Where `skip` (records, paths), only a lost one counts."""
        if not values.numel():
            return
        if not self._started:
            few = values[..., :15].double()
            self._origin = few.where(few.isfinite(), torch.nan).nanmedian(-1).values.nan_to_num(0)
            self._started = True
        powers, products, extremes, lost = power_sums(values, self._origin, skip)
        self._powers += powers
        self._products += products
        self._extremes = torch.maximum(self._extremes, extremes)
        self._lost += lost

    def range(self) -> tuple[Tensor, Tensor, int]:
        """Each state's least and largest value so far, and the paths behind those, on all ranks."""
        low, high = distributed.largest(self._extremes.amax(1))
        return -low, high, int(distributed.total(self._powers[0].max()))

    def finish(self, samples: int) -> PathStatistics:
        """Combine the ranks, and centre on the mean of all. Refuses paths that are mostly lost."""
        lost = (distributed.total(self._lost) / samples).cpu().numpy()
        if (outside := lost[2].any(1)).any():
            raise domain_error(float(self._times[outside.argmax()]))
        if (mostly := (lost[0] + lost[1]).max(1) > 0.5).any():
            raise escape_error(float(self._times[mostly.argmax()]))
        count, linear = self._powers[0], self._powers[1]
        counted = distributed.total(count.clone())
        mean = distributed.total(count * self._origin + linear) / counted
        low, high = distributed.largest(self._extremes)
        mean = mean.clamp(-low, high)
        shift = self._origin - mean
        higher = torch.stack(
            [
                torch.stack(
                    [comb(k, j) * self._powers[j] * shift ** (k - j) for j in range(k + 1)]
                ).sum(0)
                for k in (3, 4)
            ],
            dim=1,
        )
        products = self._products + _outer(linear, shift) + _outer(shift, linear + count * shift)
        covariance, higher = (distributed.total(s) / counted[:, None] for s in (products, higher))
        found = [tensor.cpu().numpy() for tensor in (mean, covariance, higher, -low, high)]
        found.append(lost[:2].transpose(1, 2, 0))
        return PathStatistics(samples, self._times, *found)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[:, :, None] * right[:, None, :]


def refuse_coarse_numbers(stats: PathStatistics, ensemble: Ensemble) -> None:
    """Refuse a state so far from zero that rounding it swallows a part of each step."""
    size, spread = np.abs(stats.mean).max(0), stats.std.max(0)
    coarse = (stats.high > stats.low).any(0) & (
        torch.finfo(ensemble.like.dtype).eps * size > 1e-3 * spread
    )
    if switches := ensemble.system.switches:  # a state that sticks differs by round-off alone
        coarse[[i for level in switches.levels for i in states_in(level)]] = False
    for state in np.flatnonzero(coarse):
        raise InputError(
            f"'{ensemble.system.labels[state]}' is about {size[state]:.3g} and varies by only "
            f"{spread[state]:.2g}, which is too fine for {ensemble.like.dtype}. Measure it from a "
            f"nearer origin{', or use dtype=float64' * (ensemble.like.dtype != torch.float64)}."
        )


def path_statistics(
    ensemble: Ensemble, chunks: Callable[[], Iterable[Trajectories]]
) -> PathStatistics:
    """From every state and quantity of an ensemble's chunks at each record.

    A path on its way out is as large as chance makes it, and would set every moment and the box. So
    one that escapes, by the end or soon after, counts only while it is about where others go. That
    takes a second call of `chunks`.
    """
    clock, escapes = ensemble.clock, False
    running = RunningStatistics(clock.record_times, len(ensemble.system.labels), ensemble.device)
    for chunk in chunks():
        values = chunk.states
        if len(chunk.escaping):
            escapes, kept = True, values.new_ones(values.shape[-1], dtype=torch.bool)
            values = values[..., kept.index_fill_(0, chunk.escaping, False)]
        running.add(values)
    low, high, others = running.range()
    margin = _FENCE * (high - low)
    for chunk in chunks() if escapes else ():
        values = chunk.states[..., chunk.escaping]
        far = (values < (low - margin)[:, None]) | (values > (high + margin)[:, None])
        running.add(values, far.any(1) if others > ensemble.samples / 4 else None)
    return running.finish(ensemble.samples)
