"""Running a user's smoother: with a seed of its own, and with its faults laid at its door."""

import random
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch

from torchfpk.errors import InputError
from torchfpk.estimators.fault import SmootherFault

_LONGEST = 600  # characters of a description


@contextmanager
def calling(whose: str, doing: str) -> Iterator[None]:
    """What the user's code runs inside. It may use autograd, whatever mode the stage is in."""
    try:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    except Exception as error:
        raise SmootherFault(f"{whose} raised {type(error).__name__} {doing}: {error}") from error


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python, and put their states back after."""
    gpus = [device] if device.type == "cuda" else []
    of_numpy, of_python = np.random.get_state(), random.getstate()
    try:
        with torch.random.fork_rng(gpus):
            torch.default_generator.manual_seed(seed)
            for gpu in gpus:
                torch.cuda.set_rng_state(torch.Generator(gpu).manual_seed(seed).get_state(), gpu)
            np.random.seed(seed)
            random.seed(seed)
            yield
    finally:
        np.random.set_state(of_numpy)
        random.setstate(of_python)


def describe(smoother: object) -> str:
    """One line for the record. It holds no address, so every rank gives the same."""
    if isinstance(smoother, partial):
        given = [*map(repr, smoother.args), *(f"{k}={v!r}" for k, v in smoother.keywords.items())]
        text = f"{describe(smoother.func)}({', '.join(given)})"
    elif hasattr(smoother, "__qualname__") or type(smoother).__repr__ is object.__repr__:
        named = smoother if hasattr(smoother, "__qualname__") else type(smoother)
        text = f"{named.__module__}.{named.__qualname__}"
    else:
        text = repr(smoother)
    text = " ".join(re.sub(r" at 0x[0-9a-fA-F]+", "", text).split())
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}..."


def refuse_description(value: object, what: str) -> None:
    """Text and mappings may have come from a file, so they are never turned into code."""
    if isinstance(value, str | Mapping):
        raise InputError(
            f"The {what} is only described, by {value!r}, and a description is never run. In "
            f"Python, give the {what} itself. In a command, write "
            f"+estimator.{what}._target_=my_package.Name."
        )
