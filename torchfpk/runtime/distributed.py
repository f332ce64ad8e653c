"""Sharding over the ranks of torch.distributed. With no process group there is one rank."""

import torch.distributed as dist
from torch import Tensor


def _active() -> bool:
    return dist.is_available() and dist.is_initialized()


def share(count: int) -> range:
    """This rank's contiguous part of `range(count)`. It may be empty."""
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if _active() else (0, 1)
    return range(count * rank // ranks, count * (rank + 1) // ranks)


def total(tensor: Tensor) -> Tensor:
    """Sum over the ranks, in place."""
    if _active():
        dist.all_reduce(tensor, dist.ReduceOp.SUM)
    return tensor


def largest(tensor: Tensor) -> Tensor:
    """Maximum over the ranks, in place."""
    if _active():
        dist.all_reduce(tensor, dist.ReduceOp.MAX)
    return tensor
