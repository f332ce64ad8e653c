"""The modes in which the stages compute, whichever ones the caller is in."""

import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from torchfpk.errors import TorchfpkError

_LOCK = threading.Lock()
_RESTORE = ExitStack()
_INSIDE: list[None] = []  # an entry for each stage under way, in any thread


@contextmanager
def _process_switches() -> Iterator[None]:
    """These are the whole process's, so the caller's values return when the last stage ends."""
    with _LOCK:
        if not _INSIDE:
            _RESTORE.enter_context(_blas_pools().limit(limits=1))
        _INSIDE.append(None)
        _force_full_precision()
    try:
        yield
    finally:
        with _LOCK:
            _INSIDE.pop()
            if not _INSIDE:
                _RESTORE.close()


@cache
def _blas_pools() -> Any:
    """NumPy's and SciPy's. Their threads spin beside torch's, which slows a solve several times."""
    import_module("scipy.linalg")  # which has a copy of the library to itself
    return ThreadpoolController().select(threading_layer="pthreads")


def _force_full_precision() -> None:
    """Keep TF32 and bfloat16 out of products and convolutions, if any switch asks for them.

    With ten bits of mantissa a stencil's weights no longer sum to zero, and mass is not conserved.
    """
    backends: Any = torch.backends
    parents, switches = [backends], [backends.mkldnn.matmul, backends.mkldnn.conv]
    if torch.cuda.is_available():
        parents.append(backends.cudnn)  # which governs all of CUDA, in spite of its name
        switches += [backends.cuda.matmul, backends.cudnn.conv]
    if all(switch.fp32_precision in ("none", "ieee") for switch in switches):
        return
    # A switch that follows its parent reads as the parent does, and writing that value back would
    # pin it. So the parents go first: a switch that resists was set by itself.
    for switch in (*parents, *switches):
        if switch.fp32_precision != "ieee":
            _RESTORE.callback(_restore_precision, switch, switch.fp32_precision)
            switch.fp32_precision = "ieee"


def _restore_precision(switch: Any, value: str) -> None:
    if switch.fp32_precision == "ieee":  # or else the caller has chosen anew
        switch.fp32_precision = value


class OutOfMemory(TorchfpkError, MemoryError, torch.OutOfMemoryError):
    """The host or the GPU has too little memory. Code that catches torch's error catches this."""


@contextmanager
def torch_modes() -> Iterator[None]:
    """The default dtype and device are left as they are: every tensor is made with its own."""
    with ExitStack() as stack:
        stack.enter_context(_process_switches())
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        stack.enter_context(np.errstate(all="warn", under="ignore"))
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        try:
            yield
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, OutOfMemory) or not (message := _shortage(error)):
                raise
            raise OutOfMemory(message) from error


def _shortage(error: Exception) -> str:
    """What to say if the error is a lack of memory. Only CUDA's allocator has a type for that."""
    text, remedy = str(error), "Lower grid.points, samples or replicates"
    if isinstance(error, MemoryError) or re.search("DefaultCPUAllocator|bad_alloc", text):
        return f"The machine ran out of memory. {remedy}, or give the job more memory."
    if isinstance(error, torch.OutOfMemoryError) or re.search("out of memory|ALLOC_FAILED", text):
        return (
            f"The GPU ran out of memory. {remedy}, free the GPU of other work, or use device=cpu."
        )
    return ""
