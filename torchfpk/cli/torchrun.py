"""A command that torchrun started several times: reading its variables, and joining the others."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torchfpk.errors import InputError, TorchfpkError
from torchfpk.model import Model

_REMEDY = "Start the command with torchrun, or unset RANK to run it alone."


def world_size() -> int:
    """How many processes were started for this run. Without torchrun there is one."""
    return max(_number("WORLD_SIZE"), 1) if "RANK" in os.environ else 1


def rank() -> int:
    """Which of them this one is. Only rank 0 prints and writes."""
    return _number("RANK") if world_size() > 1 else 0


def refuse_broken_launch() -> None:
    """Raise InputError if the variables describe several processes, but not how they meet."""
    if "RANK" not in os.environ:
        return
    for name in ("WORLD_SIZE", "RANK", "LOCAL_RANK", "MASTER_PORT"):
        if not os.environ.get(name, "0").isdecimal():
            raise InputError(f"{name} is {os.environ[name]!r}, not a whole number. {_REMEDY}")
        if world_size() == 1:
            return
    if rank() >= world_size():
        raise InputError(f"RANK is {rank()}, but WORLD_SIZE is only {world_size()}. {_REMEDY}")
    if missing := [name for name in ("MASTER_ADDR", "MASTER_PORT") if not os.environ.get(name)]:
        raise InputError(
            f"RANK and WORLD_SIZE ask for {world_size()} processes, but they cannot meet without "
            f"{' and '.join(missing)}. {_REMEDY}"
        )


@contextmanager
def process_group(model: Model, settings: Mapping[str, Any]) -> Iterator[None]:
    """Share the paths with the other ranks for the duration, if there are any."""
    if world_size() == 1:
        yield
        return
    import torch.distributed as dist

    from torchfpk.api.sharding import shared

    if not dist.is_available():
        raise InputError("This build of torch has no torch.distributed. Run without torchrun.")
    # gloo also sums tensors that are on GPUs, by way of the host.
    nccl = _take_gpu(str(settings["device"])) and dist.is_nccl_available()
    try:
        dist.init_process_group("cpu:gloo,cuda:nccl" if nccl else "gloo")
    except (RuntimeError, ValueError) as error:
        raise TorchfpkError(
            f"Rank {rank()} could not join the other ranks. Check MASTER_ADDR and MASTER_PORT, "
            f"and that every rank has started. ({str(error).splitlines()[0]})"
        ) from None
    try:
        with shared(True, model, settings):
            yield
    finally:
        dist.destroy_process_group()


def _take_gpu(device: str) -> bool:
    """Make the GPU of LOCAL_RANK the one that `auto` and `cuda` name. False on CPUs."""
    import torch

    if device == "cpu" or not torch.cuda.is_available():
        return False
    if ":" in device:
        raise InputError(
            f"device={device} would put every rank on one GPU. Write device=cuda, and choose the "
            "GPUs with CUDA_VISIBLE_DEVICES."
        )
    if "LOCAL_RANK" not in os.environ and torch.cuda.device_count() > 1:
        raise InputError(
            "Without LOCAL_RANK every rank would take the same GPU. Start the command with "
            "torchrun, or write device=cpu."
        )
    here, gpus = (
        max(_number("LOCAL_WORLD_SIZE"), _number("LOCAL_RANK") + 1),
        torch.cuda.device_count(),
    )
    if here > gpus:
        raise InputError(
            f"{here} ranks on this machine need a GPU each, and it has {gpus}. Give torchrun "
            f"--nproc-per-node={gpus}, or write device=cpu."
        )
    torch.cuda.set_device(_number("LOCAL_RANK"))
    return True


def _number(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0
