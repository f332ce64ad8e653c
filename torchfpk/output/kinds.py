"""The kinds of figure, and which of them a result can show."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchfpk.result.quantities import Quantities
from torchfpk.result.summary import outline

KINDS = {
    "density": "Joint density",
    "surface": "Joint density as a surface",
    "error": "Density minus reference",
    "marginals": "Marginal densities",
    "moments": "Moments",
    "exceedance": "Exceedance probabilities",
    "coefficients": "Diffusion coefficients and sample counts",
    "noise": "Noise spectra and signals",
}
_OF_ONE_STATE = {
    "density": "Density",
    "surface": "Density over time",
    "marginals": "Density and its tails",
    "coefficients": "Diffusion coefficient and sample counts",
}


def title(result: Quantities, kind: str) -> str:
    """What a figure of this result is called."""
    return _OF_ONE_STATE.get(kind, KINDS[kind]) if len(result.names) == 1 else KINDS[kind]


def obstacle(result: Quantities, kind: str) -> str:
    """Why the result cannot show this kind, or nothing if it can."""
    if kind == "noise":
        return ""
    if kind in ("moments", "exceedance"):
        started = result.dataset.sizes["dense_time"] > 1
        return "" if started else "The run stopped at its start. `failure` says why."
    if not len(result.times):
        return "The run stopped before its first snapshot. `failure` says why."
    if kind == "error" and "reference_pdf" not in result.dataset.data_vars:
        return "There is no reference. Solve again with reference='exact' or 'montecarlo'."
    if kind == "coefficients" and np.isnan(result.dataset["diffusion_11"].values).all():
        return "This density was made from paths alone, so it has no equation's coefficients."
    return ""


def has_spectra(model: Mapping[str, Any]) -> bool:
    """Whether a model's inputs are worth a figure. Hurst indices alone have no unit to mistake."""
    return bool(model.get("noise") or model.get("signals"))


def available(result: Quantities) -> list[str]:
    """The kinds that a run writes."""
    kinds = [kind for kind in KINDS if not obstacle(result, kind)]
    return [kind for kind in kinds if kind != "noise" or has_spectra(outline(result.dataset))]
