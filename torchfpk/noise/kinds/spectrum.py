"""Any spectrum, as an expression in the frequency f or as a table."""

import math

import numpy as np

from torchfpk.noise.coloured import Coloured
from torchfpk.noise.kinds import NoiseEntry
from torchfpk.noise.spectrum import Spectrum

KEYS = ("density", "frequency", "file", "columns", "decimal", "source", "unit", "sides")


def read(entry: NoiseEntry) -> Coloured:
    unit = entry.choice("unit", ("Hz", "rad/s"), "that of the frequency: Hz or rad/s")
    sides = entry.choice(
        "sides",
        (1, 2),
        "1 if the variance is the density's integral over f > 0, and 2 if it is twice that",
    )
    radians = 2 * math.pi if unit == "Hz" else 1.0
    formula = entry.formula("density")
    if formula is None:
        frequency, density = entry.table(mirrored=sides == 2)
        return Coloured(Spectrum.of_table(frequency * radians, density * sides / radians))
    function, marks = formula

    def shape(omega: np.ndarray) -> np.ndarray:
        return function(omega / radians) * sides / radians

    return Coloured(Spectrum.of_function(shape, np.array(marks) * radians))
