"""paths.nc, and the tensors that are read from it. docs/paths.md describes the file."""

from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from torchfpk.errors import InputError, suggestion
from torchfpk.expressions.algebra import Variable, term
from torchfpk.model.quantities import recorded_quantities
from torchfpk.result.layout import free_names, records, to_json
from torchfpk.result.run import Run, model_name, model_quantities, record

if TYPE_CHECKING:
    from torch import Tensor

    from torchfpk.pipeline.simulation import Simulation

_DIMS = ("time", "sample", "state_index", "noise_index")
_TAKEN = (*_DIMS, "noise", "tangents", "lost")


def header(
    simulation: "Simulation", model: Mapping[str, Any], config: Mapping[str, Any]
) -> xr.Dataset:
    """All of the file but the paths themselves."""
    attrs = records(model, config, simulation.checks, simulation.seconds, simulation.statistics)
    attrs |= {"content": "paths", "status": "complete", "failure": ""}
    time = xr.Variable("time", simulation.times, {"long_name": "time"})
    return xr.Dataset({"time": time}, attrs=attrs | {"states": to_json(model["state"])})


def unpack(dataset: xr.Dataset) -> tuple[xr.Dataset, "Tensor", "Tensor", "Tensor | None", "Tensor"]:
    """The arguments of `StoredPaths`, from the content of a file."""
    import torch

    states = record(dataset, "states")
    names = free_names([*states, *model_quantities(dataset)], _TAKEN)[: len(states)]
    if absent := [name for name in names if name not in dataset.data_vars]:
        raise InputError(f"The paths lack {', '.join(absent)}. Open the file with xarray.")
    return (
        dataset[["time"]],
        torch.from_numpy(np.stack([dataset[name].values for name in names], axis=-1)),
        torch.from_numpy(dataset["noise"].values),
        torch.from_numpy(dataset["tangents"].values) if "tangents" in dataset else None,
        torch.from_numpy(dataset["lost"].values),
    )


class StoredPaths(Run):
    """Tensors, with the record of their run. `torchfpk.Paths` adds their figure.

    `params` are those of the model that carry a gradient, which a quantity may use.
    """

    def __init__(
        self,
        header: xr.Dataset,
        states: "Tensor",
        noise: "Tensor",
        tangents: "Tensor | None",
        lost: "Tensor",
        params: Mapping[str, "Tensor"] | None = None,
    ) -> None:
        super().__init__(header)
        self._params = params or {}
        self._states, self._noise, self._tangents, self._lost = states, noise, tangents, lost

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the states, in their order."""
        return tuple(record(self._dataset, "states"))

    @property
    def quantities(self) -> tuple[str, ...]:
        """The names of the model's quantities."""
        return model_quantities(self._dataset)

    @property
    def times(self) -> "Tensor":
        """(times,), in float64."""
        import torch

        return torch.tensor(self._dataset["time"].values, device=self._states.device)

    @property
    def states(self) -> "Tensor":
        """(times, samples, states). A periodic state is brought into its period."""
        return self._states

    @property
    def noise(self) -> "Tensor":
        """(times, samples, noises): the integral of each noise from 0."""
        return self._noise

    @property
    def tangents(self) -> "Tensor | None":
        """(times, samples, states, noises): D of docs/method.md, if it was asked for."""
        return self._tangents

    @property
    def lost(self) -> "Tensor":
        """(samples,): whether a path has escaped to infinity, or left the domain and is NaN."""
        return self._lost

    def __getitem__(self, name: str) -> "Tensor":
        """One state or quantity, (times, samples)."""
        if not isinstance(name, str) or name not in (known := (*self.names, *self.quantities)):
            advice = suggestion(str(name), (*self.names, *self.quantities))
            raise InputError(f"The paths have no state {name!r}. {advice}")
        if name in self.names:
            return self._states[..., known.index(name)]
        return self._quantity(name)

    def _quantity(self, name: str) -> "Tensor":
        """Each parameter that carries a gradient enters as one more state."""
        import torch

        from torchfpk.sampling.quantities import along_paths

        states, places = list(self._states.unbind(2)), {}
        for key, value in self._params.items():
            places[key] = term(Variable(len(states)))
            states.append(value.to(self._states.device, torch.float64).expand_as(states[0]))
        tree = recorded_quantities(record(self._dataset, "model"), places)[name]
        return along_paths(tree, self.times[:, None], dict(enumerate(states)))

    def to_xarray(self) -> xr.Dataset:
        """Each state and quantity, `noise`, `tangents` and `lost`. A CPU's are not copied."""

        def variable(dims: tuple[str, ...], values: "Tensor", meaning: str) -> xr.Variable:
            return xr.Variable(dims, values.detach().cpu().numpy(), {"long_name": meaning})

        names = (*self.names, *self.quantities)
        variables = {
            key: variable(_DIMS[:2], self[name], name)
            for key, name in zip(free_names(names, _TAKEN), names, strict=True)
        }
        variables["noise"] = variable((*_DIMS[:2], _DIMS[3]), self._noise, "integral of the noise")
        if self._tangents is not None:
            variables["tangents"] = variable(_DIMS, self._tangents, "memory tangent D")
        variables["lost"] = variable(("sample",), self._lost, "has escaped, or left the domain")
        return self._dataset.assign(variables)

    @property
    def dataset(self) -> xr.Dataset:
        """The same as `to_xarray()`."""
        return self.to_xarray()

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a netCDF file that `load` reads. An existing file is kept unless `overwrite`."""
        Run(self.to_xarray()).save(path, overwrite=overwrite)

    def _own_summary(self) -> dict[str, Any]:
        samples, lost = len(self._lost), int(self._lost.sum())
        return {"content": "paths", "states": list(self.names), "samples": samples, "lost": lost}

    def __repr__(self) -> str:
        times, samples, _ = self._states.shape
        return (
            f"<Paths of {model_name(self._dataset)}: {samples:,} sample(s) of "
            f"{', '.join(self.names)} at {times:,} time(s), {len(self.warnings)} warning(s)>"
        )
