"""The result as users hold it: its quantities, its figures and its file."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torchfpk.result.quantities import Quantities, finite_numbers, time_index

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Quantities):
    """What `solve` and `load` return. Nothing in it has been clipped or renormalised.

    Quantities come as xarray objects. With `band=True` they have a leading dimension `band`, the
    lower and upper limits of the pointwise 95% interval for the mean over the replicates. That
    interval covers the sampling of the paths and leaves out bias.

    With `wrt=` and one of the run's `sensitivities`, a quantity is the derivative with respect to
    that parameter. Its band needs no replicates.

    One of the model's `quantities` can stand for a state. If it was not observed it must be a
    function of the states that were, and is then given at the snapshots, without a band.
    """

    def plot(self, kind: str = "density", *, times: Sequence[float] | None = None) -> "Figure":
        """A matplotlib figure, which a notebook shows and `savefig` writes.

        Args:
            kind: "density", "surface", "marginals", "moments", "exceedance", "coefficients",
                "noise"; with a reference, "error"; with derivatives, "sensitivities".
            times: The snapshots to show. By default all, or an even choice if there are many.
        """
        from torchfpk.output.figures import draw  # matplotlib is slow to import

        if times is None:
            return draw(self, kind)
        wanted = finite_numbers(times, "times").ravel()
        return draw(self, kind, [time_index(self.times, time) for time in wanted])
