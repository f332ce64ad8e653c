"""White noise of unit intensity: B is Brownian motion."""

from torchfpk.noise.fractional import Fractional
from torchfpk.noise.kinds import NoiseEntry

KEYS = ()


def read(entry: NoiseEntry) -> Fractional:
    return Fractional(0.5)
