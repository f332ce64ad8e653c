"""Ground acceleration: white noise at the bedrock through a layer of soil (Kanai and Tajimi).

Clough and Penzien's high-pass filter, if it is given, keeps the ground from drifting away.
"""

import numpy as np

from torchfpk.errors import InputError
from torchfpk.noise.coloured import Coloured
from torchfpk.noise.kinds import NoiseEntry
from torchfpk.noise.spectrum import Spectrum

KEYS = ("omega_g", "zeta_g", "std", "s0", "omega_f", "zeta_f")


def read(entry: NoiseEntry) -> Coloured:
    soil = entry.positive("omega_g", "the soil's frequency in rad/s")
    damping = entry.positive("zeta_g", "the soil's damping ratio")
    corner = corner_damping = 0.0
    if "omega_f" in entry or "zeta_f" in entry:
        corner = entry.positive("omega_f", "the Clough-Penzien filter's frequency in rad/s")
        corner_damping = entry.positive("zeta_f", "the Clough-Penzien filter's damping ratio")
    if ("std" in entry) == ("s0" in entry):
        raise InputError(
            "give either std, the standard deviation of the acceleration, or s0, the bedrock's "
            "two-sided density per rad/s."
        )
    level = 2 * entry.positive("s0", "the bedrock's density") if "s0" in entry else 1.0

    def shape(omega: np.ndarray) -> np.ndarray:
        fast, slow = (omega / soil) ** 2, (corner / omega) ** 2
        layer = (1 + 4 * damping**2 * fast) / ((1 - fast) ** 2 + 4 * damping**2 * fast)
        return level * layer / ((1 - slow) ** 2 + 4 * corner_damping**2 * slow)

    spectrum = Spectrum.of_function(shape)
    if "std" in entry:
        spectrum = spectrum.with_std(entry.positive("std", "the standard deviation"))
    return Coloured(spectrum)
