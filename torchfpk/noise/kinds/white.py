"""White noise of unit intensity: B is Brownian motion."""

from torchfpk.noise.fractional import Fractional
from torchfpk.noise.kinds import Entry

KEYS = ()


def read(entry: Entry) -> Fractional:
    return Fractional(0.5)
