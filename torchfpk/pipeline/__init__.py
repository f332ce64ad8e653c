"""The stages of a run. Each is a function of a frozen `Plan`, and can be called alone."""

from torchfpk.pipeline.sequence import run

__all__ = ["run"]
