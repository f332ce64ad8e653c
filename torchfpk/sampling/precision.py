"""Whether single precision can carry a system's paths.

Whatever a step computes is computed in both precisions at the pilot's states, and the difference is
set against how much each state varies. Whole paths are not compared: chaos would part them, and a
state that rounding holds still shows nothing.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchfpk.compiled.lowering import as_compiled
from torchfpk.paths.clock import Clock
from torchfpk.paths.derivatives import Jacobian, differentiate, filled, functions, is_zero
from torchfpk.paths.edges import off_edges
from torchfpk.paths.heun import finite_slope
from torchfpk.paths.scheme import PathScheme, scheme_of
from torchfpk.problem import Entry, System
from torchfpk.sampling.draws import Draws, Stream, derive_seed
from torchfpk.sampling.integrator import Integrator
from torchfpk.sampling.pilot import Pilot

_TOLERANCE = 3e-3  # on a state's error from rounding, over how much it varies
_OFF_EDGE = 1e-2  # of the mean distance; at an edge itself a slope has no digits in any precision
_EARLY_STEPS, _EARLY_PATHS = 32, 32

_Parts = Sequence[tuple[Sequence[Entry], Jacobian]]
"""The entries and the slopes of the drift, and then of each column of sigma."""


def precision(
    system: System, pilot: Pilot, steps: int, dtype: torch.dtype, snapshots: Sequence[float] = ()
) -> torch.dtype:
    """`dtype`, or float64 where that would change the run, or the state at one of its snapshots."""
    if dtype == torch.float64:
        return dtype
    scheme = scheme_of(system, pilot.end, pilot.times.device)
    for times, states, judged in _views(system, pilot, snapshots):
        if not _suffices(scheme, times, states, judged, pilot.rate, steps, dtype):
            return torch.float64
    return dtype


def _views(
    system: System, pilot: Pilot, snapshots: Sequence[float]
) -> Iterator[tuple[Tensor, list[Tensor], list[int]]]:
    """Times, typical states, and the records that lie next to a snapshot.

    A snapshot before the pilot's first record gets a shorter run, since a spread can grow by any
    factor in that time.
    """
    times, states, left = pilot.times, pilot.states, np.array(snapshots, float)
    while True:
        places = left / float(times[1])
        early = (places > 0) & (places < 1 - 1e-9)
        near = np.r_[np.floor(places[~early] + 1e-9), np.ceil(places[~early] - 1e-9)]
        yield times, states, np.unique(near.clip(0, len(times) - 1)).astype(int).tolist()
        if not len(left := left[early]):
            return
        end = float(left.max())
        stride = int(np.ceil(end / pilot.step() / _EARLY_STEPS))
        clock = Clock(end, _EARLY_STEPS * stride, stride)
        times = times.new_tensor(clock.record_times[:, None])
        drawn = Draws(system, clock, derive_seed(0, Stream.PILOT), times)(range(_EARLY_PATHS))
        found = Integrator(system, clock, times, samples=_EARLY_PATHS)(*drawn).states
        states = list(found[..., found.isfinite().all(1).all(0)].unbind(1))


def _suffices(
    scheme: PathScheme,
    times: Tensor,
    states: list[Tensor],
    judged: list[int],
    rate: float,
    steps: int,
    dtype: torch.dtype,
) -> bool:
    """Over all the records, and at each one that is `judged`."""
    end, stacked = float(times[-1]), torch.stack(states)
    spreads, sizes = (stacked - stacked[..., :1]).std(2), stacked.abs().amax(2)
    for edge in (edge for edge in scheme.edges if edge.root):  # a step is measured from there
        sizes[edge.state].clamp_min_(abs(edge.place))
    ranges, widest = stacked.amax((1, 2)) - stacked.amin((1, 2)), spreads.amax(1)
    variation = widest.where(widest > 0, ranges)
    # Without noise, every step can be rounded the same way.
    roundings = torch.where(widest > 1e-2 * ranges, steps**0.5, float(steps))[:, None]
    info = torch.finfo(dtype)
    # A variance, and a density of two states, must be numbers too.
    added = roundings * info.eps * sizes.where(sizes**2 < info.max * info.eps, torch.inf)
    added = added.clamp_min((info.tiny / info.eps) ** 0.5 * _TOLERANCE)
    at = off_edges(scheme.edges, states, _OFF_EDGE)
    pushed = _pushed(scheme, times, at, spreads, end / steps, min(end, 1 / rate), dtype)
    overall = torch.maximum(added.amax(1), pushed.mean(1))
    each, own = torch.maximum(added, pushed)[:, judged], spreads[:, judged]
    return not bool(
        ((overall > _TOLERANCE * variation) & (variation > 0)).any()
        or ((each > _TOLERANCE * own) & (own > 0)).any()
    )


def _pushed(
    scheme: PathScheme,
    times: Tensor,
    states: list[Tensor],
    spreads: Tensor,
    dt: float,
    span: float,
    dtype: torch.dtype,
) -> Tensor:
    """How far the errors of the drift and of sigma move each state in `span`, (states, records).

    An entry is multiplied by its increment, as in a step, and a slope by a state's spread too.
    """
    noises, lengths = scheme.system.noises, np.array([dt, span])
    reaches = [lengths, *(noise.deviation(lengths) for noise in noises)]
    worst, rounded = torch.zeros_like(spreads), [y.to(dtype) for y in states]

    def add(
        state: int, right: Entry, found: Entry, reach: np.ndarray, unit: Tensor | float
    ) -> None:
        increment = rounded[0].new_full((), 1.0) * float(reach[0])
        exact, error = filled(right, states[0]), (found * increment).double() / float(reach[0])
        error = (error - exact).abs().nan_to_num(torch.inf, torch.inf).where(exact.isfinite(), 0.0)
        moved = (error.mean(1) * float(reach[1]) * unit).nan_to_num(0, torch.inf)
        worst[state] = torch.maximum(worst[state], moved)

    for system in {scheme.system, scheme.stepped}:
        exact = _in_torch(system, times, states)
        forms = [_in_torch(system, times, rounded)]
        forms += [as_compiled(system, times, rounded)] if system.expressions else []
        for form in forms:
            for reach, (entries, slopes), (found, tilts) in zip(reaches, exact, form, strict=True):
                for i in (i for i, entry in enumerate(entries) if not is_zero(entry)):
                    add(i, entries[i], found[i], reach, 1.0)
                # Only a tangent takes slopes, and a system with a jump has none.
                for i, j in () if scheme.system.jump else sorted(slopes.keys() & tilts.keys()):
                    add(i, slopes[i, j], finite_slope(tilts[i, j]), reach, spreads[j])
    return worst


def _in_torch(system: System, times: Tensor, states: list[Tensor]) -> _Parts:
    return [differentiate(function, times, states) for function in functions(system)]
