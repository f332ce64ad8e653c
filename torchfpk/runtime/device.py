"""Where tensors live, and at what precision their products are taken."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchfpk.errors import InputError

DTYPES = {"float32": torch.float32, "float64": torch.float64}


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


def synchronize(device: torch.device) -> None:
    """Wait for queued work, so that a clock read afterwards includes it."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)


@contextmanager
def full_precision() -> Iterator[None]:
    """Keep TF32 and bfloat16 out of products and convolutions, and restore the caller's choice.

    With ten bits of mantissa a stencil's weights no longer sum to zero, and mass is not conserved.
    """
    backends: Any = torch.backends
    switches = (
        backends.cuda.matmul,
        backends.cudnn.conv,
        backends.mkldnn.matmul,
        backends.mkldnn.conv,
    )
    before = [switch.fp32_precision for switch in switches]
    try:
        for switch in switches:
            switch.fp32_precision = "ieee"
        yield
    finally:
        for switch, value in zip(switches, before, strict=True):
            switch.fp32_precision = value


@contextmanager
def torch_modes() -> Iterator[None]:
    """The modes that the stages need, whichever ones the caller is in."""
    with full_precision(), torch.inference_mode(False), torch.no_grad():
        yield
