"""Wind turbulence: 4 std^2 (L/U) / (1 + 6 f L/U)^(5/3), one-sided in Hz (Kaimal)."""

import math

from torchfpk.noise.coloured import Coloured
from torchfpk.noise.kinds import NoiseEntry
from torchfpk.noise.spectrum import Spectrum

KEYS = ("std", "length", "speed")


def read(entry: NoiseEntry) -> Coloured:
    std = entry.positive("std", "the standard deviation of the wind speed")
    length = entry.positive("length", "the integral scale L")
    time = 6 * length / entry.positive("speed", "the mean wind speed U") / (2 * math.pi)
    spectrum = Spectrum.of_function(lambda omega: (1 + time * omega) ** (-5 / 3))
    return Coloured(spectrum.with_std(std))
