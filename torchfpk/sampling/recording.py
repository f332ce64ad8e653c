"""Whole paths at any times: their states, their noise and their tangents.

`KnotDraws` is a linear map of normals that depend on the seed and a path's number alone, and
`Recorder` is a function of what that draws.
"""

from collections.abc import Sequence
from dataclasses import astuple
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchfpk.noise.filling import Splitting, splittings
from torchfpk.paths.derivatives import filled
from torchfpk.paths.knots import Knots
from torchfpk.paths.normals import BLOCK
from torchfpk.problem import System
from torchfpk.sampling.draws import Draws, Stream, derive_seed, normals_form
from torchfpk.sampling.integrator import Integrator, wrap

VECTOR = 32  # paths, which are drawn in multiples of it
_OWN_SEEDS = 2**30  # beyond those of any replicate
_WIDE = 1024  # values in a row, which repay a call


class Recording(NamedTuple):
    """Some paths, which lie along the last axis."""

    states: Tensor  # (times, states, paths)
    noise: Tensor  # (times, noises, paths): B
    tangents: Tensor | None  # (times, states, noises, paths): D


class Filler:
    """Carries out one noise's `splittings`."""

    def __init__(self, plan: Sequence[Splitting], like: Tensor) -> None:
        # A knot has the same normal under any noise, whose memory sets the order of the knots.
        new = [np.maximum(own.shorter, own.longer) for own in plan]
        knots = np.sort(np.concatenate([np.empty(0, int), *new]))
        self._rows = [_indices(np.searchsorted(knots, own), like) for own in new]
        self._plan = [
            (
                *(_indices(rows, like) for rows in (own.whole, own.shorter, own.longer, own.given)),
                like.new_tensor(own.weights),
                like.new_tensor(own.deviations[:, None]),
            )
            for own in plan
        ]

    def __call__(self, increments: Tensor, normals: Tensor) -> None:
        """In place, in (spans, paths), which holds each step's increment in its first span."""
        for own, rows in zip(self._plan, self._rows, strict=True):
            whole, shorter, longer, given, weights, deviations = own
            mean = embedding_bag(given, increments, mode="sum", per_sample_weights=weights)
            part = mean.addcmul_(deviations, normals.index_select(0, rows))
            increments.index_copy_(0, longer, increments.index_select(0, whole).sub_(part))
            increments.index_copy_(0, shorter, part)


class KnotDraws:
    """Independent starts, and each noise's increments from knot to knot."""

    def __init__(
        self, system: System, knots: Knots, seed: int, like: Tensor, balanced: bool = False
    ) -> None:
        places, clock = knots.places, knots.clock
        of_steps, self._seed = (derive_seed(seed, Stream.PATHS, _OWN_SEEDS + k) for k in (0, 1))
        self._draws = Draws(system, clock, of_steps, like, balanced)
        self._more = knots.spans - clock.steps
        # Often only the first steps are split. The rest are drawn where they belong.
        unsplit = int(np.flatnonzero(places % 1).max(initial=-1)) + 1
        self._firsts = _indices(np.flatnonzero(places[:unsplit] % 1 == 0), like)
        fillers = {n: Filler(splittings(n, places, clock.dt), like) for n in set(system.noises)}
        self._fillers = [fillers[noise] for noise in system.noises]

    def __call__(self, paths: range) -> tuple[Tensor, Tensor]:
        """Starts (states, paths) and increments (noises, spans, paths), for a multiple of 16."""
        starts, increments = self._draws(paths, more := self._more)
        for k, fill in enumerate(self._fillers if more else ()):
            early = increments[k, more : more + len(self._firsts)].clone()
            increments[k].index_copy_(0, self._firsts, early)
            fill(increments[k], normals_form(starts).normals(self._seed, k, more, paths, starts))
        return starts, increments


class CommonDraws:
    """`KnotDraws` for a system and for its variants, from the same normals."""

    def __init__(
        self, system: System, knots: Knots, seed: int, like: Tensor, balanced: bool = False
    ) -> None:
        self._system, self._multiple = system, BLOCK if balanced else VECTOR
        self._of = cache(lambda each: KnotDraws(each, knots, seed, like, balanced))
        self._own = lru_cache(maxsize=1)(self._of(system))

    def __call__(self, system: System, paths: range) -> tuple[Tensor, Tensor]:
        """For any paths. Those of the origin are kept until others are asked for."""
        whole, origin = range(paths.start, paths.stop + -len(paths) % self._multiple), self._system
        same_start = map(np.array_equal, astuple(system.initial), astuple(origin.initial))
        draws = (
            self._own if system.noises == origin.noises and all(same_start) else self._of(system)
        )
        starts, increments = draws(whole)
        return starts[:, : len(paths)], increments[..., : len(paths)]


class Recorder:
    """Records paths at the times of some knots. `samples` is about how many there will be."""

    def __init__(
        self, system: System, knots: Knots, like: Tensor, tangents: bool, samples: int
    ) -> None:
        recorded, order = np.unique(knots.rows, return_inverse=True)
        self._system, self._spans = system, _indices(np.arange(recorded[-1]), like)
        self._firsts = _indices(np.r_[0, recorded[:-1]], like)  # of the spans up to each record
        self._order = None if np.array_equal(recorded, knots.rows) else _indices(order, like)
        self._states = Integrator(
            system,
            knots.clock,
            like,
            recorded.tolist(),
            range(system.size),
            samples=samples,
            splits=knots.splits,
        )
        self._tangents = [
            (_indices(own, like), _Tangents(system, level, like, samples))
            for own, level in (knots.levels() if tangents else ())
        ]

    def __call__(self, starts: Tensor, increments: Tensor) -> Recording:
        """A path that is lost is infinite or NaN from then on, and its tangents are NaN."""
        states = self._states(starts, increments).states
        sums = [embedding_bag(self._spans, own, self._firsts, mode="sum") for own in increments]
        noise = _running_sum(torch.stack(sums, dim=1))
        if self._order is not None:
            states, noise = states[self._order], noise[self._order]
        tangents = None
        if self._tangents:
            tangents = states.new_empty(*states.shape[:2], *noise.shape[1:])
            for rows, level in self._tangents:
                tangents[rows] = level(starts, increments)[:, : self._system.size]
            tangents.masked_fill_(~states.isfinite().all(1)[:, None, None], torch.nan)
        return Recording(wrap(self._system, states, range(self._system.size)), noise, tangents)


class _Tangents:
    """D at the times of some knots.

    Its recursion needs equal steps. The scaled tangent is sigma, which is known at any time, plus a
    smooth part that is taken as straight within a step.
    """

    def __init__(self, system: System, knots: Knots, like: Tensor, samples: int) -> None:
        places, clock, noises = knots.places[knots.rows], knots.clock, system.noises
        wanted = np.searchsorted(knots.places, [places, np.floor(places), np.ceil(places)])
        recorded = np.unique(wanted)
        self._system, self._spans = system, knots.spans
        self._integrator = Integrator(
            system,
            clock,
            like,
            recorded.tolist(),
            tangents=range(len(noises)),
            samples=samples,
            splits=knots.splits,
        )
        self._times = torch.tensor(self._integrator.times[:, None], device=like.device)
        self._at, self._before, self._after = _indices(np.searchsorted(recorded, wanted), like)
        self._shares = like.new_tensor(places % 1)[:, None, None]
        # At 0 the integral is empty, though under rough noise D grows without bound towards it.
        scales = [
            [noise.tangent_scale(t, t) if t or noise.white else 0.0 for t in places * clock.dt]
            for noise in noises
        ]
        self._scales = like.new_tensor(np.array(scales))[..., None, None]

    def __call__(self, starts: Tensor, increments: Tensor) -> Tensor:
        """(times, states, noises, paths)."""
        states, *scaled = self._integrator(starts, increments[:, : self._spans]).values
        rows, found = self._system.sigma(self._times, states.unbind(1)), []
        for k, own in enumerate(scaled):
            column = torch.stack([filled(row[k], states[:, 0]) for row in rows], dim=1)
            own -= column
            smooth = own[self._before].lerp_(own[self._after], self._shares)
            found.append(smooth.add_(column[self._at]).mul_(self._scales[k]))
        return torch.stack(found, dim=2)


def _running_sum(rows: Tensor) -> Tensor:
    """In place. On a CPU, torch's own is slow along the first axis of a wide tensor."""
    if not rows.is_cpu or rows[0].numel() < _WIDE:
        return rows.cumsum_(0)
    for before, row in pairwise(rows):
        row += before
    return rows


def _indices(rows: np.ndarray, like: Tensor) -> Tensor:
    return torch.tensor(rows, dtype=torch.int64, device=like.device)
