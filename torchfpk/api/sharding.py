"""The `shard` argument: which ranks share a task, and whether they were all given the same one."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import torch
import torch.distributed as dist

from torchfpk import __version__
from torchfpk.errors import InputError
from torchfpk.model import Model
from torchfpk.problem import Problem
from torchfpk.runtime import distributed
from torchfpk.runtime.device import resolve_device
from torchfpk.runtime.modes import torch_modes

Shard: TypeAlias = "bool | dist.ProcessGroup"

_PROBES = 64
_ROUND_OFF = 1e-5  # of a float32 module on two kinds of processor, relative to its largest value


@contextmanager
def shared(shard: Shard, model: Model, settings: Mapping[str, Any]) -> Iterator[None]:
    """Divide the paths among the ranks that `shard` names, once they agree on what to solve.

    `settings` is plain data that holds all else on which the work depends.
    """
    with distributed.sharded(_group(shard)):
        if distributed.ranks() > 1:
            _require_same_task(model, settings)
        yield


def _group(shard: Shard) -> "dist.ProcessGroup | None":
    if shard is False:
        return None
    if shard is True:
        if not (dist.is_available() and dist.is_initialized()):
            raise InputError(
                "shard=True needs a process group. Call torch.distributed.init_process_group "
                "on every rank first, or leave shard out."
            )
        return dist.group.WORLD
    if not (dist.is_available() and isinstance(shard, dist.ProcessGroup)):
        raise InputError(
            f"shard must be True, False or a process group that this rank is in, not {shard!r}."
        )
    return shard


def _require_same_task(model: Model, settings: Mapping[str, Any]) -> None:
    device = resolve_device(settings.get("device", "cpu"))
    # Each rank has a GPU of its own, but a GPU and a CPU draw different paths.
    settings = {**settings, "device": (settings.get("device") == "auto", device.type)}
    described = {"versions": __version__, "models": model.to_dict(), "settings": settings}
    for what, description in described.items():
        if _differs(_digest(description), 0.0):
            raise _different(what)
    if _differs(_fingerprint(model.problem, device), _ROUND_OFF):
        raise _different("drifts or sigmas")


def _different(what: str) -> InputError:
    return InputError(
        f"The ranks were given different {what}, so their paths cannot be pooled. Give every rank "
        "the same model, settings and seed, or let each solve its own without sharding."
    )


def _digest(description: Any) -> torch.Tensor:
    text = json.dumps(description, sort_keys=True, default=str)
    digest = list(hashlib.sha256(text.encode()).digest())
    return torch.tensor([digest], dtype=torch.float64, device="cpu")


def _fingerprint(problem: Problem, device: torch.device) -> torch.Tensor:
    """Each entry of the drift and of sigma near the start: a callable's name does not tell them."""
    system, random = problem.system, np.random.default_rng(0)
    reach = 0.5 + np.sqrt(system.initial.covariances[0].diagonal())
    states = system.initial.means[0] + reach * random.uniform(-1, 1, (_PROBES, len(reach)))
    times = random.uniform(0, problem.snapshots[-1], _PROBES)
    t, *y = torch.as_tensor(np.vstack([times, states.T]), device=device)
    with torch_modes():
        entries = [*system.drift(t, y), *(entry for row in system.sigma(t, y) for entry in row)]
        return torch.stack([torch.zeros_like(t) + entry for entry in entries]).nan_to_num(0, 0, 0)


def _differs(values: torch.Tensor, tolerance: float) -> bool:
    """Whether any row varies over the ranks by more than this share of its size."""
    highest, negated_lowest = extremes = distributed.largest(torch.stack([values, -values]))
    return bool((highest + negated_lowest > tolerance * extremes.amax((0, 2))[:, None]).any())
