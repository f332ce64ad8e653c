"""Fractional Gaussian noise: B has the variance t^2H."""

from torchfpk.errors import InputError
from torchfpk.noise.fractional import Fractional
from torchfpk.noise.kinds import NoiseEntry

KEYS = ("hurst",)


def read(entry: NoiseEntry) -> Fractional:
    return with_index(entry.positive("hurst", "the index H, between 0 and 1"))


def with_index(hurst: float) -> Fractional:
    """The noise, if there is one for this index."""
    if not 0 < hurst < 1:
        raise InputError(f"hurst is {hurst:g}, but it must lie in 0 < H < 1. White noise is 0.5.")
    return Fractional(hurst)
