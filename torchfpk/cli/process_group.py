"""torch.distributed for a run under torchrun: gloo on CPUs, NCCL on GPUs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist

from torchfpk.cli.ranks import rank, world_size
from torchfpk.errors import InputError, TorchfpkError
from torchfpk.runtime.device import resolve_device

_LOST_PEER = ("closed by peer", "reset by peer", "Broken pipe")  # gloo has no error type for it


def local_device(device: str) -> str:
    """The device for this rank: under torchrun, each has the GPU of its LOCAL_RANK."""
    if world_size() == 1 or resolve_device(device).type != "cuda":
        return device
    if ":" in device:
        raise InputError(
            f"device={device} would put every rank on one GPU. Write device=cuda, and choose the "
            "GPUs with CUDA_VISIBLE_DEVICES."
        )
    return f"cuda:{os.environ.get('LOCAL_RANK', 0)}"


@contextmanager
def joined(device: str) -> Iterator[None]:
    """Initialise torch.distributed for the duration, if there are other ranks."""
    if world_size() == 1:
        yield
        return
    resolved = resolve_device(device)
    if resolved.type == "cuda":
        torch.cuda.set_device(resolved)
    try:
        dist.init_process_group("cpu:gloo,cuda:nccl" if resolved.type == "cuda" else "gloo")
        yield
    except RuntimeError as error:
        if isinstance(error, dist.DistError) or any(sign in str(error) for sign in _LOST_PEER):
            raise TorchfpkError(
                f"Rank {rank()} lost contact with another rank, so the run has stopped. Look for "
                f"the cause in that rank's output. ({str(error).splitlines()[0]})"
            ) from None
        raise
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()
