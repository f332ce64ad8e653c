"""The JONSWAP spectrum of a wind sea. With gamma = 1 it is Pierson and Moskowitz's."""

import math

import numpy as np

from torchfpk.errors import InputError
from torchfpk.noise.coloured import Coloured
from torchfpk.noise.kinds import NoiseEntry
from torchfpk.noise.spectrum import Spectrum

KEYS = ("hs", "tp", "gamma")


def read(entry: NoiseEntry) -> Coloured:
    height = entry.positive("hs", "the significant wave height")
    peak = 2 * math.pi / entry.positive("tp", "the peak period")
    gamma = entry.positive("gamma", "the peak enhancement", 3.3)
    if gamma < 1:
        raise InputError(f"gamma is {gamma:g}, but it must be 1 or more. The usual value is 3.3.")

    def shape(omega: np.ndarray) -> np.ndarray:
        ratio = omega / peak
        bump = np.exp(-0.5 * ((ratio - 1) / np.where(ratio <= 1, 0.07, 0.09)) ** 2)
        return np.exp(-1.25 / ratio**4 - 5 * np.log(ratio) + math.log(gamma) * bump)

    return Coloured(Spectrum.of_function(shape, [peak]).with_std(height / 4))
