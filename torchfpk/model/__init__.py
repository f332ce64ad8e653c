"""Models: from a file, text or a callable to the problem that the numerical core solves."""

from torchfpk.model.model import Model

__all__ = ["Model"]
