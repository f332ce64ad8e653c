"""The kinds of figure, and which of them a result can show."""

import numpy as np

from torchfpk.result.layout import content
from torchfpk.result.run import Run, record

KINDS = {
    "density": "Joint density",
    "surface": "Joint density as a surface",
    "error": "Density minus reference",
    "marginals": "Marginal densities",
    "moments": "Moments",
    "exceedance": "Exceedance probabilities",
    "coefficients": "Diffusion coefficients and sample counts",
    "sensitivities": "Derivatives of the marginal densities",
    "noise": "Noise spectra and signals",
}
TITLES = {  # by what a result holds
    "density": KINDS,
    "passage": {"passage": "First passage", "noise": KINDS["noise"]},
    "paths": {"paths": "Sample paths", "noise": KINDS["noise"]},
    "fit": {
        "fit": "Record and fitted model",
        "innovations": "Innovations",
        "noise": KINDS["noise"],
    },
}
_OF_ONE_STATE = {
    "density": "Density",
    "surface": "Density over time",
    "marginals": "Density and its tails",
    "coefficients": "Diffusion coefficient and sample counts",
}


def title(run: Run, kind: str) -> str:
    """What a figure of this result is called."""
    if kind in _OF_ONE_STATE and len(record(run.dataset, "states")) == 1:
        return _OF_ONE_STATE[kind]
    return TITLES[content(run.dataset)][kind]


def why_unavailable(run: Run, kind: str) -> str:
    """Why the result cannot show this kind, or nothing if it can."""
    dataset = run.dataset
    if kind in ("noise", "fit", "innovations"):
        return ""
    if kind in ("moments", "exceedance"):
        started = dataset.sizes["dense_time"] > 1
        return "" if started else "The run stopped at its start. `failure` says why."
    if not dataset.sizes["time"]:
        return "The run stopped before its first snapshot. `failure` says why."
    if kind == "error" and "reference_pdf" not in dataset.data_vars:
        return "There is no reference. Solve again with reference='exact' or 'montecarlo'."
    if kind == "sensitivities" and "sensitivities" not in dataset.attrs:
        return "There are no derivatives. Solve again with sensitivities=."
    if kind == "coefficients" and np.isnan(dataset["diffusion_11"].values).all():
        return "This density was made from paths alone, so it has no equation's coefficients."
    return ""


def available(run: Run) -> list[str]:
    """The kinds that a run writes."""
    kinds = [kind for kind in TITLES[content(run.dataset)] if not why_unavailable(run, kind)]
    model = record(run.dataset, "model")
    if not (model.get("noise") or model.get("signals")):
        kinds.remove("noise")  # Hurst indices alone have no unit to mistake
    return kinds
