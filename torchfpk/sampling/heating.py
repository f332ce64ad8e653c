"""Starts far from a system's usual states, as in wells that its own noise takes ages to find.

They are where paths get to under a stronger noise. Unlike points that are scattered about the
start, these keep to the domain of the equations, and to whatever the system conserves.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchfpk.paths import rates
from torchfpk.paths.clock import Clock
from torchfpk.paths.derivatives import dense, differentiate, functions
from torchfpk.problem import System
from torchfpk.sampling.draws import Stream, derive_seed
from torchfpk.sampling.ensemble import Ensemble
from torchfpk.sampling.integrator import Integrator
from torchfpk.sampling.pilot import Pilot

_PATHS, _RECORDS = 512, 64
_GAINS = 2.0, 64.0  # the least and the most by which a path's noise is multiplied
_STRETCH = 2.0  # of log |x| in a time scale, by a noise that multiplies x
_FENCE = 100.0  # in standard deviations of the pilot's states
_SHARE = 0.382  # of the run; no period of the system divides both this and a half
_ENTRIES = 2**22  # of the Jacobians that are held at once


def heated_starts(system: System, pilot: Pilot, dt: float) -> Tensor:
    """(states, paths) in float64, from which steps of `dt` are stable. Every rank gets the same.

    A path stops heating before it leaves a fence about the pilot's states, or is too stiff.
    """
    stride = math.ceil(2 * _SHARE * pilot.end / dt / _RECORDS)
    clock, like = Clock(_SHARE * pilot.end, stride * _RECORDS, stride), pilot.times
    ensemble = Ensemble(system, clock, _PATHS, derive_seed(0, Stream.PILOT, 2), like, divided=False)
    integrator = Integrator(system, clock, like, samples=_PATHS, overrun=0)
    gains = like.new_tensor(np.geomspace(_GAINS[0], _largest_gains(system, pilot), _PATHS).T)
    found = []
    for chunk, (starts, increments) in zip(ensemble.chunks(), ensemble.inputs(), strict=True):
        heated = increments * gains[:, None, chunk.start : chunk.stop]
        found.append(integrator(starts, heated).states)
    paths, usual = torch.cat(found, dim=-1), torch.stack(pilot.states).flatten(1)
    near = (paths - usual.mean(1, keepdim=True)).abs() <= _FENCE * usual.std(1, keepdim=True)
    near[:, (usual.std(1) == 0).nonzero()[:, 0]] = True  # a state that only the heat moves
    parts = paths.nan_to_num(0, 0, 0).split(max(_ENTRIES // _PATHS // len(usual) ** 2, 1))
    stiffness = torch.cat([rates.local_rates(system, like[:1], p.unbind(1)) for p in parts])
    usable = near.all(1) & paths.isfinite().all(1) & (stiffness * dt <= 1)
    last = usable[1:].cumprod(0).sum(0)
    return paths[last, :, torch.arange(_PATHS, device=like.device)].T.contiguous()


def _largest_gains(system: System, pilot: Pilot) -> np.ndarray:
    """For each noise. One that multiplies a state would soon take it as good as to zero."""
    gains = []
    for noise, column in zip(system.noises, functions(system)[1:], strict=True):
        slopes = dense(differentiate(column, pilot.times, pilot.states)[1], pilot.states)
        stretch = float(rates.spectral_radius(slopes).nan_to_num(0, 0).median())
        stretch *= float(noise.deviation(np.array([1 / pilot.rate]))[0])
        gains.append(_STRETCH / max(stretch, _STRETCH / _GAINS[1]))
    return np.maximum(gains, _GAINS[0])
