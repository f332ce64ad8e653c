"""Drawing a figure by the name of its kind."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchfpk.errors import InputError, suggestion
from torchfpk.output import (
    curves,
    derivatives,
    fields,
    fit,
    passage,
    paths,
    profiles,
    spectra,
    surface,
)
from torchfpk.output.kinds import TITLES, why_unavailable
from torchfpk.output.sheet import Sheet
from torchfpk.result.layout import content

_WHOLE_RUN: dict[str, Callable[[Any], Sheet]] = {
    "moments": curves.moments,
    "exceedance": curves.exceedance,
    "noise": spectra.spectra,
    "passage": passage.figure,
    "paths": paths.figure,
    "fit": fit.comparison,
    "innovations": fit.innovations,
}
_AT_SNAPSHOTS = {  # for one state, for two, and the most snapshots that are shown unasked
    "density": (profiles.density, fields.density, 6),
    "surface": (surface.over_time, surface.joint, 6),
    "error": (profiles.error, fields.error, 6),
    "marginals": (curves.marginals, curves.marginals, 6),
    "sensitivities": (derivatives.marginals, derivatives.marginals, 6),
    "coefficients": (profiles.coefficients, fields.coefficients, 4),
}


def draw(result: Any, kind: str, shown: Sequence[int] | None = None) -> Sheet:
    """One figure of any kind of result. `shown` holds the positions of the snapshots to show."""
    kinds = TITLES[content(result.dataset)]
    if kind not in kinds:
        raise InputError(f"There is no figure '{kind}'. {suggestion(str(kind), kinds)}")
    if reason := why_unavailable(result, kind):
        raise InputError(f"The figure '{kind}' cannot be drawn. {reason}")
    if kind in _WHOLE_RUN:
        if shown is not None:
            raise InputError(f"The figure '{kind}' shows the whole run. Leave out `times`.")
        return _WHOLE_RUN[kind](result)
    single, pair, most = _AT_SNAPSHOTS[kind]
    count, notes = len(result.times), []
    if shown is None:
        shown = np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
        if count > most:
            notes.append(f"{most} of {count} snapshots are shown.")
    return (single if len(result.names) == 1 else pair)(result, shown, notes)
