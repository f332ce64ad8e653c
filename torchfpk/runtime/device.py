"""Where tensors live, and the modes in which torch computes with them."""

import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch

from torchfpk.errors import InputError, TorchfpkError
from torchfpk.runtime import monitor
from torchfpk.runtime.blas import serial_blas

DTYPES = {"float32": torch.float32, "float64": torch.float64}
_GPU_VALUES = 2**18  # paths times states, or nodes, from which device=auto takes a GPU


def resolve_device(text: str) -> torch.device:
    """The device named by `auto`, `cpu`, `cuda` or `cuda:N`."""
    if not re.fullmatch(r"auto|cpu|cuda(:\d{1,3})?", text):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {text!r}.")
    if text == "cpu" or (text == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise InputError(
            f"device={text} needs a GPU, and torch finds none. "
            "Use device=cpu, or install a CUDA build of torch on a machine with a GPU."
        )
    index = int(text[5:]) if ":" in text else torch.cuda.current_device()
    if index >= torch.cuda.device_count():
        raise InputError(
            f"device={text} does not exist. Use cuda:0 to cuda:{torch.cuda.device_count() - 1}."
        )
    return torch.device("cuda", index)


def choose_device(setting: str, stage: str, values: int) -> torch.device:
    """The device for a stage. On few values at a time, a GPU spends its time on launches."""
    device = resolve_device("cpu" if setting == "auto" and values < _GPU_VALUES else setting)
    monitor.placed(stage, device)
    return device


class _FullPrecision:
    """Keeps TF32 and bfloat16 out of products and convolutions while any thread is inside.

    With ten bits of mantissa a stencil's weights no longer sum to zero, and mass is not conserved.
    torch's switches are the whole process's, so they are touched only if one asks for less.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._callers: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        backends: Any = torch.backends
        parents, switches = [backends], [backends.mkldnn.matmul, backends.mkldnn.conv]
        if torch.cuda.is_available():
            parents.append(backends.cudnn)  # which governs all of CUDA, in spite of its name
            switches += [backends.cuda.matmul, backends.cudnn.conv]
        with self._lock:
            self._inside += 1
            if all(switch.fp32_precision in ("none", "ieee") for switch in switches):
                return
            # A switch that follows its parent reads as the parent does, and writing that value
            # back would pin it. So the parents go first: a switch that resists was set by itself.
            for switch in (*parents, *switches):
                if switch.fp32_precision != "ieee":
                    self._callers.append((switch, switch.fp32_precision))
                    switch.fp32_precision = "ieee"

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside -= 1
            while self._callers and not self._inside:
                switch, value = self._callers.pop()
                if switch.fp32_precision == "ieee":  # or else the caller has chosen anew
                    switch.fp32_precision = value


_FULL_PRECISION = _FullPrecision()


class OutOfMemory(TorchfpkError, MemoryError, torch.OutOfMemoryError):
    """The host or the GPU has too little memory. Code that catches torch's error catches this."""


@contextmanager
def torch_modes() -> Iterator[None]:
    """The modes that the stages need, whichever ones the caller is in, and is in again after.

    The default dtype and device are left as they are: every tensor is made with its own.
    """
    with ExitStack() as stack:
        stack.enter_context(_FULL_PRECISION)
        stack.enter_context(serial_blas())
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
