"""Transient densities and rare events of nonlinear systems driven by Gaussian noise."""

from importlib import import_module
from typing import TYPE_CHECKING

from torchfpk.errors import AccuracyWarning, EscapeError, InputError, TorchfpkError

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "DivergenceError",
    "EscapeError",
    "Fit",
    "InputError",
    "Interrupted",
    "Model",
    "Passage",
    "Paths",
    "Result",
    "TorchfpkError",
    "__version__",
    "compare",
    "first_passage",
    "fit",
    "load",
    "simulate",
    "solve",
    "solve_pairs",
]

if TYPE_CHECKING:
    from torchfpk.api.fitting import Fit, fit
    from torchfpk.api.loading import load
    from torchfpk.api.passage import Passage, first_passage
    from torchfpk.api.result import Result
    from torchfpk.api.simulation import Paths, simulate
    from torchfpk.api.solving import DivergenceError, Interrupted, solve, solve_pairs
    from torchfpk.comparison.comparing import compare
    from torchfpk.model import Model
else:
    # Imported on first use: reading a result needs no torch, and the core needs no xarray.
    _HOMES = {
        "DivergenceError": "api.solving",
        "Fit": "api.fitting",
        "Interrupted": "api.solving",
        "Model": "model",
        "Passage": "api.passage",
        "Paths": "api.simulation",
        "Result": "api.result",
        "compare": "comparison.comparing",
        "first_passage": "api.passage",
        "fit": "api.fitting",
        "load": "api.loading",
        "simulate": "api.simulation",
        "solve": "api.solving",
        "solve_pairs": "api.solving",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'torchfpk' has no attribute '{name}'")
        return getattr(import_module(f"torchfpk.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted(__all__)
