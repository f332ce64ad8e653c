"""Dividing the paths among the ranks of a process group.

Outside `sharded` there is one rank, whatever groups the process belongs to.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchfpk.errors import TorchfpkError

_GROUP: ContextVar[Any] = ContextVar("process group", default=None)
_LOST_PEER = ("closed by peer", "reset by peer", "Broken pipe")  # gloo has no error type for it


@contextmanager
def sharded(group: "dist.ProcessGroup | None") -> Iterator[None]:
    """Work with the other ranks of `group` for the duration, in this thread. None works alone."""
    token = _GROUP.set(group)
    try:
        yield
    finally:
        _GROUP.reset(token)


def rank() -> int:
    """This process's place among those that share the work."""
    return 0 if _GROUP.get() is None else dist.get_rank(_GROUP.get())


def ranks() -> int:
    """How many processes share the work."""
    return 1 if _GROUP.get() is None else dist.get_world_size(_GROUP.get())


def share(count: int) -> range:
    """This rank's contiguous part of `range(count)`. It may be empty."""
    return range(count * rank() // ranks(), count * (rank() + 1) // ranks())


def total(tensor: Tensor) -> Tensor:
    """Sum over the ranks, in place."""
    return tensor if ranks() == 1 else _reduce(tensor, dist.ReduceOp.SUM)


def largest(tensor: Tensor) -> Tensor:
    """Maximum over the ranks, in place."""
    return tensor if ranks() == 1 else _reduce(tensor, dist.ReduceOp.MAX)


def everywhere(holds: bool) -> bool:
    """Whether something holds on every rank. Ranks must agree on any branch that sums over them."""
    return not largest(torch.tensor(int(not holds), device="cpu")).item()


def _reduce(tensor: Tensor, operation: Any) -> Tensor:
    group = _GROUP.get()
    # A group with NCCL alone takes no tensor from the CPU.
    served = [entry.partition(":")[0] for entry in dist.get_backend_config(group).split(",")]
    sent = (tensor if tensor.device.type in served else tensor.to(served[0])).contiguous()
    try:
        dist.all_reduce(sent, operation, group)
    except RuntimeError as error:
        if isinstance(error, dist.DistError) or any(sign in str(error) for sign in _LOST_PEER):
            raise TorchfpkError(
                f"Rank {rank()} lost contact with another rank, so the run has stopped. Look for "
                f"the cause in that rank's output. ({str(error).splitlines()[0]})"
            ) from None
        raise
    return tensor if sent is tensor else tensor.copy_(sent)
