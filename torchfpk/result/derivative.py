"""The derivatives that a result holds with respect to one parameter."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from torchfpk.errors import InputError
from torchfpk.result.layout import SENSITIVITY
from torchfpk.result.marginal import Marginal
from torchfpk.result.run import record

_NUDGE = 1e-7  # of the density
_FEWEST = 10  # paths beyond a level, without which a derivative there is an extrapolation


def parameters(dataset: xr.Dataset) -> list[str]:
    """Those with respect to which a result or a passage holds derivatives."""
    return record(dataset, "sensitivities") or []


def derivative_table(dataset: xr.Dataset) -> tuple[list[str], list[list[str]]]:
    """The header and the rows on a density's derivatives, for the command and the report."""
    values, rows = record(dataset, "model")["params"], []
    sizes, errors = (dataset[SENSITIVITY + key].values for key in ("size", "error"))
    for name, own, wrong in zip(parameters(dataset), sizes, errors, strict=True):
        for time, size, error in zip(dataset["time"].values, own, wrong, strict=True):
            relative = f"{error / size:.1%}" if size else ""
            scaled = size * abs(values[name])
            rows.append(
                [name, f"{values[name]:g}", f"{time:g}", f"{size:.3g}", f"{scaled:.3g}", relative]
            )
    header = ["parameter", "value", "time", "L1 of dp/dθ", "L1 of dp/d ln θ", "sampling error"]
    return header, rows


@dataclass(frozen=True, eq=False)
class Derivative:
    """Each quantity comes from independent groups of paths, along a first axis."""

    dataset: xr.Dataset
    index: int

    @classmethod
    def of(cls, dataset: xr.Dataset, name: str) -> "Derivative":
        if not isinstance(name, str):
            raise InputError(f"wrt must be the name of one parameter, not {name!r:.60}.")
        if name not in (known := parameters(dataset)):
            held = f"It has those for: {', '.join(known)}." if known else "It has none."
            raise InputError(
                f"This result has no derivative with respect to {name!r}. {held} Solve again with "
                f"sensitivities={[*known, name]}."
            )
        return cls(dataset, known.index(name))

    def stored(self, name: str) -> xr.DataArray:
        """A variable's derivative. All but that of `pdf` have the groups."""
        array = self.dataset[SENSITIVITY + name]
        return array.isel({array.dims[name != "pdf"]: self.index}).rename(name)

    def through(self, axis: int, quantity: Callable[[Marginal], np.ndarray]) -> np.ndarray:
        """That of anything which follows from a state's marginal density."""
        law = replace(Marginal.of(self.dataset, axis), replicates=(), counted={})
        densities = self.stored(f"marginal_{axis + 1}").values
        step = _NUDGE * np.abs(law.densities).sum() / (np.abs(densities).mean(0).sum() or 1.0)
        escaped = np.moveaxis(self.stored("escaped").values[:, :, axis], -1, 1)[..., None]
        found = []
        for own, lost in zip(densities, escaped, strict=True):
            after, before = (
                quantity(
                    replace(law, densities=law.densities + h * own, escaped=law.escaped + h * lost)
                )
                for h in (step, -step)
            )
            with np.errstate(invalid="ignore"):  # a quantile may be infinite
                found.append((after - before) / (2 * step))
        return np.array(found)

    def extrapolated(self, labels: np.ndarray, probabilities: np.ndarray) -> str:
        """A warning of the answers that too few paths ever reach, or nothing."""
        samples = record(self.dataset, "statistics")["sensitivity_paths"]
        if not (beyond := probabilities.max(axis=0) * samples < _FEWEST).any():
            return ""
        return (
            f"Fewer than {_FEWEST} of the {samples:,} paths behind the derivatives reach as far as "
            f"{labels[beyond][0]}, so its derivative is extrapolated, and may be far off. Raise "
            "samples, or use first_passage with sensitivities=."
        )
