"""Multilevel splitting on the Gaussian input of the paths.

Each reaction coordinate scores how near a path is to the rare event. Stage k holds paths drawn from
the set A_k on which some score is above its own level. Markov chains spread them over A_k, and the
levels are raised so that a fixed share of all the states visited lies in A_k+1, which seeds the
next stage. The product of the shares is the probability of A_k. Every coordinate keeps its part of
the paths, so one that matters only at a great depth is not lost on the way down.

The paths left behind at each stage, with that probability as their weight, are a stratified sample
of the whole law. Any expectation follows from it, whatever the scores are: they set the variance.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfpk.rare.inputs import Inputs

STATES = 10  # of a chain at each stage, its seed included
KEPT = 0.2  # the share of a stage that seeds the next
_ACCEPTANCE = 0.4
_RANKED = 2**12  # states that are sorted to set the levels


@dataclass(frozen=True, eq=False)
class ReactionCoordinates:
    """Where the paths are to go, and how far."""

    scores: Callable[[Inputs, Tensor], Tensor]  # (coordinates, paths), never NaN
    shares: np.ndarray  # (coordinates,), the relative number of paths that each is given
    floor: float  # stop when no coordinate's level is more probable than this
    goal: float = math.inf  # or when the first coordinate's score reaches this


@dataclass(frozen=True, eq=False)
class Stratum:
    """Weighted paths. Over all the strata, a replica's weights sum to its number of chains."""

    inputs: Tensor  # (width, paths)
    weights: Tensor  # (paths,), in float64
    replica: Tensor  # (paths,)
    probability: float  # of this stratum and all the deeper ones
    work: int  # paths integrated since the stratum before


def split(
    source: Inputs,
    coordinates: ReactionCoordinates,
    replicas: int,
    chains: int,
    deep_enough: Callable[[], bool] = bool,
) -> Iterator[Stratum]:
    """The strata of some replicas, each with a multiple of `inputs.VECTOR` chains.

    Replicas share their levels and their stride. They never share a path or a draw. After each
    stratum, `deep_enough` may end the splitting before the scores do.
    """
    like, paths = source.like, replicas * chains
    # (replicas, chains): neighbours in a replica, which often have one parent, share their draws.
    columns = torch.arange(paths, device=like.device).view(2, replicas, -1).permute(1, 2, 0)
    columns = columns.reshape(replicas, chains)
    replica = torch.arange(paths, device=like.device) % (paths // 2) // (chains // 2)
    visited = like.new_empty(STATES, source.width, paths)
    source.move(visited[1].zero_(), like.new_ones(paths), visited[0])
    scores = coordinates.scores(source, visited[0]).repeat(STATES, 1, 1)
    levels, stride = None, like.new_tensor(0.7)
    mass = like.new_ones(replicas, dtype=torch.float64)
    while True:
        stride = _wander(source, coordinates, visited, scores, levels, stride)
        levels, arrived = _raise(scores, levels, coordinates)
        above = _above(scores, levels)
        inside = above.amax(1).bool()[:, columns].permute(1, 2, 0).flatten(1)
        probability, kept = float(mass.mean()), inside.double().mean(1)
        places = [_resample(~inside, columns, source.generator)]
        weights, mass = (mass * (1 - kept))[replica], mass * kept
        if goes_on := bool(mass.any()):
            places.append(_resample(inside, columns, source.generator))
        left, *seeds = _pick(visited, torch.cat(places, 1)).split(paths, 1)
        yield Stratum(left, weights, replica, probability, STATES * paths)
        if not goes_on:
            return
        visited[0], scores[0] = seeds[0], _pick(scores, places[1])
        if (
            arrived
            or deep_enough()
            or probability * float(above.sum((0, 2)).max()) <= coordinates.floor * STATES * paths
        ):
            yield Stratum(visited[0], mass[replica], replica, float(mass.mean()), 0)
            return


def unsplit(source: Inputs, replicas: int, chains: int) -> Stratum:
    """Plain paths, as the one stratum of some replicas."""
    like, paths = source.like, replicas * chains
    inputs, spare = like.new_empty(2, source.width, paths)
    source.move(spare.zero_(), like.new_ones(paths), inputs)
    replica = torch.arange(paths, device=like.device) % (paths // 2) // (chains // 2)
    return Stratum(inputs, like.new_ones(paths, dtype=torch.float64), replica, 1.0, paths)


def _above(scores: Tensor, levels: Tensor) -> Tensor:
    """As ones and zeros, which torch reduces many times more quickly than booleans."""
    return torch.gt(scores, levels, out=torch.empty_like(scores))


def _wander(
    source: Inputs,
    coordinates: ReactionCoordinates,
    visited: Tensor,
    scores: Tensor,
    levels: Tensor | None,
    stride: Tensor,
) -> Tensor:
    """Run each chain from its first state through the others. Returns the tuned stride."""
    paths = visited.shape[2]
    for state in range(1, STATES):
        before, after = visited[state - 1], visited[state]
        if levels is None:
            scores[state] = coordinates.scores(
                source, source.move(before, before.new_ones(paths), after)
            )
            continue
        # The strides differ, since the best one is not the same in every part of the set.
        factors = before.new_empty(paths).uniform_(0.6, 1.4, generator=source.generator)
        found = coordinates.scores(
            source, source.move(before, (stride * factors).clamp_max(1), after)
        )
        refused = 1 - _above(found, levels).amax(0).to(before.dtype)
        torch.where(refused.bool(), scores[state - 1], found, out=scores[state])
        after.lerp_(before, refused)
        stride = (stride * torch.exp(1 - refused.mean() - _ACCEPTANCE)).clamp_max(1)
    return stride


def _raise(
    scores: Tensor, levels: Tensor | None, coordinates: ReactionCoordinates
) -> tuple[Tensor, bool]:
    """The next levels, (coordinates, 1), and whether the first has reached the goal.

    The coordinates overlap, so their shares are scaled until together they keep KEPT.
    """
    stride = -(-STATES * scores.shape[2] // max(_RANKED, 256 * len(coordinates.shares)))
    values = scores[:, :, ::stride].transpose(0, 1).flatten(1).cpu().numpy()
    # No level falls. Most values are then equal, which also shortens the sort.
    ranked = np.sort(values if levels is None else np.maximum(values, levels.cpu().numpy()))
    count = values.shape[1]
    goal = np.nextafter(values.dtype.type(coordinates.goal), values.dtype.type(-np.inf))

    def candidates(scale: float) -> np.ndarray:
        places = count - 1 - np.ceil(scale * coordinates.shares * count).astype(int)
        found = ranked[np.arange(len(ranked)), places]
        if math.isfinite(coordinates.goal):
            found[0] = min(found[0], goal)
        return found

    low, high = KEPT / coordinates.shares.sum(), KEPT / coordinates.shares.max()
    for _ in range(5):
        middle = math.sqrt(low * high)
        too_many = (values > candidates(middle)[:, None]).any(0).mean() > KEPT
        low, high = (low, middle) if too_many else (middle, high)
    found = candidates(low)
    return scores.new_tensor(found[:, None]), math.isfinite(coordinates.goal) and found[0] >= goal


def _resample(chosen: Tensor, columns: Tensor, generator: torch.Generator) -> Tensor:
    """A state and a column for each chain, (2, paths), evenly from those chosen in its replica.

    `chosen` is (replicas, chains x STATES). A replica with none has no weight, and borrows paths.
    """
    (replicas, chains), running = columns.shape, chosen.cumsum(1)
    counts = running[:, -1]
    donor = torch.where(counts > 0, torch.arange(replicas, device=counts.device), counts.argmax())
    offset = counts.new_empty(replicas, 1, dtype=torch.float64).uniform_(generator=generator)
    spots = (torch.arange(chains, device=counts.device) + offset) * counts[donor, None] / chains
    picked = torch.searchsorted(running[donor], spots.long(), right=True)
    picked.clamp_max_(STATES * chains - 1)
    order = columns.flatten().argsort()
    column = columns[donor].gather(1, picked // STATES)
    return torch.stack([picked % STATES, column]).flatten(1)[:, order]


def _pick(table: Tensor, places: Tensor) -> Tensor:
    """table[state, :, column] with the paths last. As a gather it is several times quicker."""
    (states, rows, paths), (state, column) = table.shape, places
    flat = table.as_strided((rows, (states - 1) * rows * paths + paths), (paths, 1))
    return flat.gather(1, (state * rows * paths + column).expand(rows, -1))
