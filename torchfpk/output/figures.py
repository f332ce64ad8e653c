"""Drawing a figure by the name of its kind."""

from collections.abc import Sequence

import numpy as np

from torchfpk.errors import InputError, suggestion
from torchfpk.output import curves, fields
from torchfpk.output.kinds import KINDS, obstacle
from torchfpk.output.sheet import Sheet
from torchfpk.result.quantities import Quantities

_OVER_TIME = {"moments": curves.moments, "exceedance": curves.exceedance}
_AT_SNAPSHOTS = {  # with the most snapshots that are shown unasked
    "density": (fields.density, 6),
    "surface": (fields.surface, 6),
    "error": (fields.error, 6),
    "marginals": (curves.marginals, 6),
    "coefficients": (fields.coefficients, 4),
}


def draw(result: Quantities, kind: str, shown: Sequence[int] | None = None) -> Sheet:
    """One figure. `shown` holds the positions of the snapshots to show."""
    if kind not in KINDS:
        raise InputError(f"There is no figure '{kind}'. {suggestion(str(kind), KINDS)}")
    if reason := obstacle(result, kind):
        raise InputError(f"The figure '{kind}' cannot be drawn. {reason}")
    if kind in _OVER_TIME:
        if shown is not None:
            raise InputError(f"The figure '{kind}' shows the whole run. Leave out `times`.")
        return _OVER_TIME[kind](result)
    function, most = _AT_SNAPSHOTS[kind]
    count, notes = len(result.times), []
    if shown is None:
        shown = np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
        if count > most:
            notes.append(f"{most} of {count} snapshots are shown.")
    return function(result, shown, notes)
