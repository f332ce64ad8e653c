"""Ornstein-Uhlenbeck noise, with the autocovariance std^2 exp(-|u| / tau)."""

from torchfpk.noise.coloured import Coloured
from torchfpk.noise.kinds import NoiseEntry
from torchfpk.noise.spectrum import Spectrum

KEYS = ("tau", "std")


def read(entry: NoiseEntry) -> Coloured:
    tau = entry.positive("tau", "the correlation time")
    std = entry.positive("std", "the standard deviation")
    return Coloured(Spectrum.of_function(lambda omega: 1 / (1 + (tau * omega) ** 2)).with_std(std))
