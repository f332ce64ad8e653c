"""The kinds of figure, and which of them a result can show."""

import numpy as np

from torchfpk.result.quantities import Quantities

KINDS = {
    "density": "Joint density",
    "surface": "Joint density as a surface",
    "error": "Density minus reference",
    "marginals": "Marginal densities",
    "moments": "Moments",
    "exceedance": "Exceedance probabilities",
    "coefficients": "Diffusion coefficients and sample counts",
}
_OVER_TIME = ("moments", "exceedance")


def obstacle(result: Quantities, kind: str) -> str:
    """Why the result cannot show this kind, or nothing if it can."""
    if kind in _OVER_TIME:
        started = result.dataset.sizes["dense_time"] > 1
        return "" if started else "The run stopped at its start. `failure` says why."
    if not len(result.times):
        return "The run stopped before its first snapshot. `failure` says why."
    if kind == "error" and "reference_pdf" not in result.dataset.data_vars:
        return "There is no reference. Solve again with reference='exact' or 'montecarlo'."
    if kind == "surface" and len(result.names) == 1:
        return "It needs two states. The figure 'density' shows the density of one."
    if kind == "coefficients" and np.isnan(result.dataset["diffusion_11"].values).all():
        return "No equation was solved: this density was made from paths alone."
    return ""


def available(result: Quantities) -> list[str]:
    """The kinds that the result can show."""
    return [kind for kind in KINDS if not obstacle(result, kind)]
