"""The stages of a run, in order."""

from torchfpk.pipeline.stages import Pipeline, run, torch_modes

__all__ = ["Pipeline", "run", "torch_modes"]
