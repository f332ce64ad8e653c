"""A first look at how far the tails reach, and how steep they are, before there is a grid."""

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
from torchfpk.rare.steps import refined
from torchfpk.runtime import distributed

_MARGIN = 100  # the box leaves out this many times less than the depth
_IN_FLIGHT = 3.0  # a tail that falls by less over twice the distance is on its way to infinity
_SPAN = 10  # the steepness is measured from this many times the depth to as many times less
_REPLICAS = 4  # as many chains as in this many replicas of the full run
_BIAS = math.log(3)  # between the step and twice the step, above which the look is repeated


@dataclass(frozen=True, eq=False)
class Reach:
    """For each observed state. A periodic one has entries that mean nothing."""

    low: np.ndarray
    high: np.ndarray
    fall: np.ndarray  # the least distance over which a tail falls by a factor of e, at the depth
    clock: Clock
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
    times, paths = np.array([time for time in snapshots if time > 0]), 0
    open_axes = [state not in system.circles for state in observed]
    while True:
        ends = Ends(system, observed, times.tolist(), depth / math.sqrt(_MARGIN), like, clock)
        require_room(ends, like)
        source = Inputs(system, clock, seed, like)
        chains = min(_REPLICAS * ends.chains, batch_paths(ends, like)) // VECTOR * VECTOR
        found, weights = [], []
        for stratum in split(source, ends.ways, 1, chains):
            found.append(
                torch.stack([ends.positions(source, stratum, times, c) for c in (False, True)])
            )
            weights.append(stratum.weights / chains)
            paths += stratum.work
        fine, coarse = torch.cat(found, -1).double().cpu().numpy()
        mass = torch.cat(weights).cpu().numpy()
        escapes = bool(np.isinf(fine).any())
        sides = [
            [
                _side(sign * fine[k, axis], sign * coarse[k, axis], mass, depth, escapes)
                for k in range(len(times))
            ]
            for axis in range(len(observed))
            for sign in (-1, 1)
        ]
        worst = torch.tensor(np.array(sides).max(1), device=like.device)
        far, steep, bias = (
            distributed.largest(worst).cpu().numpy().reshape(-1, 2, 3).transpose(2, 0, 1)
        )
        if bias[open_axes].max() <= _BIAS or finest < 2:
            return Reach(-far[:, 0], far[:, 1], -steep.max(1), clock, paths)
        clock, finest = refined(clock, 2), finest // 2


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
