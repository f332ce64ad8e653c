"""Where tensors live."""

import re

import torch

from torchfpk.errors import InputError
from torchfpk.runtime import monitor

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
