"""What every figure of a result says about it: its title, its warning and its reference."""

from typing import Any

import numpy as np

from torchfpk.output.kinds import title
from torchfpk.output.sheet import Panels
from torchfpk.result.layout import content
from torchfpk.result.quantities import Quantities
from torchfpk.result.run import Run, escaped, model_name


def panels_for(
    run: Run, kind: str, shape: tuple[int, int], size: tuple[float, float], **options: Any
) -> Panels:
    """A sheet with the figure's title, and a warning if the result is not to be trusted."""
    options.setdefault("alert", _alert(run))
    return Panels(model_name(run.dataset), title(run, kind), shape, size, **options)


def rows_and_columns(count: int) -> tuple[int, int]:
    """How this many panels are arranged."""
    columns = 2 if count == 4 else min(count, 3)
    return -(-count // columns), columns


def nodes(result: Quantities) -> tuple[np.ndarray, ...]:
    """The grid's axes."""
    variables = result.dataset.variables
    return tuple(variables[dim].values for dim in variables["pdf"].dims[1:])


def reference_label(result: Quantities) -> str:
    """How the reference is named, or nothing if there is none."""
    if "reference_pdf" not in result.dataset.data_vars:
        return ""
    return "exact" if result.dataset["reference_pdf"].attrs["kind"] == "exact" else "Monte Carlo"


def reference_note(result: Quantities) -> str:
    """What a difference from the reference is made of."""
    reference = result.dataset["reference_pdf"].attrs
    if reference["kind"] == "exact":
        return "The reference is the exact density."
    return (
        f"The reference is a histogram of {reference['samples']:,.0f} Monte Carlo paths, so its "
        "sampling noise is part of what is shown."
    )


def escape_notes(result: Quantities, consequence: str) -> list[str]:
    """A note of the mass that escaped, if any did."""
    lost = escaped(result.dataset)
    if lost is None or not lost[-1]:
        return []
    return [f"By the end, {100 * lost[-1]:.3g}% of the mass has escaped. {consequence}"]


def _alert(result: Run) -> str:
    if result.status != "complete" and content(result.dataset) == "fit":
        return "Interrupted: this is the best fit that the search had reached."
    if result.status != "complete":
        return f"Incomplete ({result.status}): only the times that the run reached are shown."
    return "A self-check failed: read the warnings of this run." if result.warnings else ""
