"""The result of a run: its file format, and the quantities read from it."""

from torchfpk.result.result import AccuracyWarning, Result, load

__all__ = ["AccuracyWarning", "Result", "load"]
