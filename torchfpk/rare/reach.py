"""A first estimate of how far the tails reach, and how steep they are, before there is a grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfpk.paths.clock import Clock
from torchfpk.problem import System
from torchfpk.rare.extremes import Ends
from torchfpk.rare.inputs import VECTOR, Inputs
from torchfpk.rare.sampling import batch_paths, require_room
from torchfpk.rare.splitting import split
from torchfpk.runtime import distributed
from torchfpk.sampling.bias import measure_bias

_MARGIN = 100  # the box leaves out this many times less than the depth
_IN_FLIGHT = 3.0  # a tail that falls by less over twice the distance is on its way to infinity
_SPAN = 10  # the steepness is measured from this many times the depth to as many times less
_REPLICAS = 4  # as many chains as in this many replicas of the full run
_BIAS = math.log(3)  # in the logarithm of a tail, above which the step is halved


@dataclass(frozen=True, eq=False)
class Reach:
    """For each observed state. A periodic one has entries that mean nothing."""

    low: np.ndarray
    high: np.ndarray
    fall: np.ndarray  # the least distance over which a tail falls by a factor of e, at the depth
    clock: Clock
    finest: int  # the most by which its step may still be divided
    paths: int


def find_reach(
    system: System,
    observed: Sequence[int],
    snapshots: Sequence[float],
    depth: float,
    clock: Clock,
    finest: int,
    seed: int,
    like: Tensor,
) -> Reach:
    """Every rank does the same. The step is halved while it distorts the tails, up to `finest`."""
    times = np.array([time for time in snapshots if time > 0])
    open_axes = [state not in system.circles for state in observed]
    trials: list[Reach] = []

    def change(divisor: int) -> float:
        own = clock.finer(divisor)
        ends = Ends(system, observed, times.tolist(), depth / math.sqrt(_MARGIN), like, own)
        sides, work = _sides(ends, times, depth, seed, like)
        worst = distributed.largest(torch.tensor(sides.max(2), device=like.device))
        far, steep, changes = worst.cpu().numpy().transpose(2, 0, 1)
        paths = work + (trials[-1].paths if trials else 0)
        trials.append(Reach(-far[:, 0], far[:, 1], -steep.max(1), own, finest // divisor, paths))
        return float(changes[open_axes].max())

    measure_bias(change, _BIAS, 1, finest)
    return trials[-1]


def _sides(
    ends: Ends, times: np.ndarray, depth: float, seed: int, like: Tensor
) -> tuple[np.ndarray, int]:
    """`_side` of each tail, (states, 2, times, 3), and the number of paths that it took."""
    require_room(ends, like)
    source = Inputs(ends.system, ends.clock, seed, like)
    chains = min(_REPLICAS * ends.chains, batch_paths(ends, like)) // VECTOR * VECTOR
    found, weights, paths = [], [], 0
    for stratum in split(source, ends.coordinates, 1, chains):
        found.append(torch.stack([ends.positions(source, stratum, times, c) for c in (1, 2)]))
        weights.append(stratum.weights / chains)
        paths += stratum.work
    fine, coarse = torch.cat(found, -1).double().cpu().numpy()
    mass, escapes = torch.cat(weights).cpu().numpy(), bool(np.isinf(fine).any())
    sides = np.empty((fine.shape[1], 2, len(times), 3))
    for axis, upper, k in np.ndindex(sides.shape[:3]):
        sign = 1 if upper else -1
        sides[axis, upper, k] = _side(
            sign * fine[k, axis], sign * coarse[k, axis], mass, depth, escapes
        )
    return sides, paths


def _side(
    fine: np.ndarray, coarse: np.ndarray, mass: np.ndarray, depth: float, escapes: bool
) -> tuple[float, float, float]:
    """Of an upper tail: how far it reaches, minus its fall, and what doubling the step does."""
    escaped, finite = mass[fine == np.inf].sum(), np.isfinite(fine) & (mass > 0)
    if not finite.any():
        return -np.inf, -np.inf, 0.0
    order = np.argsort(-fine[finite])
    values, beyond = fine[finite][order], mass[finite][order].cumsum()
    wanted = [depth / _MARGIN, depth / _SPAN, depth, min(depth * _SPAN, beyond[-1] / 2)]
    far, deeper, deep, shallow = np.interp(wanted, beyond, values)
    if escapes:
        doubled = 2 * values - np.interp(beyond[-1] / 2, beyond, values)
        further = np.interp(-doubled, -values, beyond, left=0)
        flat = (beyond < beyond[-1] / 10) & (beyond + escaped < _IN_FLIGHT * (further + escaped))
        far = doubled[flat].min(initial=far)
    fall = (deeper - shallow) / math.log(max(wanted[3] / wanted[1], 2))
    exceedances = [mass[each >= deep].sum() + depth / _MARGIN for each in (fine, coarse)]
    return far, -fall if fall > 0 else -np.inf, abs(math.log(exceedances[1] / exceedances[0]))
