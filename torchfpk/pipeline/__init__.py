"""The stages of a run, in order."""

from torchfpk.pipeline.sequence import run
from torchfpk.pipeline.stages import Pipeline
from torchfpk.runtime.device import torch_modes

__all__ = ["Pipeline", "run", "torch_modes"]
